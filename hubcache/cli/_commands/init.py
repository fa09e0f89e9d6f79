import shlex
from pathlib import Path
from typing import Annotated

import typer

from hubcache._errors import InputError
from hubcache.cli._output import JsonFlag, print_json

_STARTER = Path(__file__).parents[1] / "starter"


def command(
    directory: Annotated[
        Path, typer.Argument(help="Where to write. It is made if need be.")
    ] = Path(),
    as_json: JsonFlag = False,
) -> None:
    """Write a starter cluster, scenario and experiment, their schemas, and the monitoring files.

    A file that is already there is kept as it is.
    """
    created = {directory / name: _create(directory / name, text) for name, text in _files().items()}
    if as_json:
        written = [str(path) for path, is_new in created.items() if is_new]
        kept = [str(path) for path, is_new in created.items() if not is_new]
        print_json({"written": written, "kept": kept})
        return
    for path, is_new in created.items():
        print(f"wrote {path}" if is_new else f"kept  {path}, which was there")
    print("\nTry:")
    print(f"  hubcache solve {shlex.quote(str(directory / 'cluster.yaml'))}")
    print(f"  hubcache emulate {shlex.quote(str(directory / 'scenario.yaml'))}")
    print(
        f"  hubcache experiment {shlex.quote(str(directory / 'experiment.yaml'))} --output results"
    )


def _files() -> dict[str, str]:
    from hubcache.cli._schemas import MODELS, schema_text
    from hubcache.telemetry._monitoring import MONITORING

    files = {}
    for name in MODELS:
        files[f"{name}.yaml"] = (_STARTER / f"{name}.yaml").read_text(encoding="utf-8")
    for name in MODELS:
        files[f"schemas/{name}.schema.json"] = schema_text(name)
    for path in sorted(MONITORING.iterdir()):
        files[f"monitoring/{path.name}"] = path.read_text(encoding="utf-8")
    return files


def _create(path: Path, text: str) -> bool:
    """Whether the file is new."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot make this directory: {error.strerror}") from None
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        return False
    return True
