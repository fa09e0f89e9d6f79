from typing import Annotated

import typer

from hubcache.cli._client import DEFAULT_API, ApiFlag, AuthorityFlag, TokenFlag, call
from hubcache.cli._output import JsonFlag, print_json, print_table


def command(
    site: Annotated[str | None, typer.Option(help="Only this site's switch.")] = None,
    table: Annotated[str | None, typer.Option(help="Only this table, such as steer.")] = None,
    api: ApiFlag = DEFAULT_API,
    token_file: TokenFlag = None,
    ca_file: AuthorityFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the switches' rules, with their packet counts and what each is for."""
    flows = call(api, token_file, ca_file, "/v1/flows", site=site, table=table)
    if as_json:
        print_json(flows)
        return
    fields = ("table", "priority", "match", "actions", "packets", "note")
    for name, rules in flows["switches"].items():
        rows = (["-" if rule[field] is None else rule[field] for field in fields] for rule in rules)
        print_table(f"Switch of {name}", [field.capitalize() for field in fields], rows)
