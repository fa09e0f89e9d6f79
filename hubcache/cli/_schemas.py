"""JSON Schemas of the file formats, made from the models that read them."""

import json
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from hubcache.emulation.scenario.scenario import Scenario
from hubcache.experiments._file import Experiment
from hubcache.topologies import Cluster


class _Experiment(Experiment):
    """What `hubcache experiment` runs."""

    scenario: Scenario | str | None = None  # type: ignore[assignment]
    """It stands for a cluster and its demand."""


MODELS: dict[str, type[BaseModel]] = {
    "cluster": Cluster,
    "scenario": Scenario,
    "experiment": _Experiment,
}


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False  # it would only repeat the key

    def str_schema(self, schema: Any) -> dict[str, Any]:
        # An editor reads the site name in `name: 7` as a number, and hubcache reads it as text.
        return super().str_schema(schema) | {"type": ["string", "number"]}


def schema_text(name: str) -> str:
    schema = MODELS[name].model_json_schema(schema_generator=_Generator)
    definitions = schema.pop("$defs")
    del schema["title"]
    header = {"$schema": _Generator.schema_dialect, "title": f"hubcache {name} file"}
    return json.dumps(header | schema | {"$defs": definitions}, indent=1) + "\n"
