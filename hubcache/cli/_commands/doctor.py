from dataclasses import asdict

import typer

from hubcache.cli._output import JsonFlag, print_json, print_table

# Each purpose: what it lets the user do, and the purposes that it builds on.
_PURPOSES = {
    "core": ("solve, plan, replay, controller and edge", ()),
    "testbed": ("demo and emulate", ("core",)),
    "watch": ("--watch", ("core", "testbed")),
    "capture": ("--capture", ("core", "testbed")),
    "browser": ("players in a browser", ("core", "testbed")),
    "test": ("the test suite", ("core", "testbed", "watch", "capture", "browser")),
    "guest": ("./run test --stock-kernel", ("core",)),
}


def command(as_json: JsonFlag = False) -> None:
    """Say what this machine has and lacks, and how to mend it.

    The exit status is 1 where the testbed cannot run.
    """
    from hubcache.emulation.doctor import examine

    checks = examine()
    missing = [check for check in checks if check.state == "missing"]
    lacking = {check.purpose for check in missing}
    ready = {name: lacking.isdisjoint({name, *bases}) for name, (_, bases) in _PURPOSES.items()}
    if as_json:
        print_json({"ready": ready, "checks": [asdict(check) for check in checks]})
    else:
        rows = [(check.purpose, check.name, check.state, check.detail) for check in checks]
        print_table("This machine", ("For", "Check", "State", "Detail"), rows)
        for name, (uses, _) in _PURPOSES.items():
            print(f"{'Ready' if ready[name] else 'Not ready'} for {uses}.")
        for title, state in (("To mend", "missing"), ("Optional, if the kernel has it", "note")):
            if fixable := [check for check in checks if check.state == state and check.fix]:
                print(f"\n{title}:", *(f"  {c.name}: {c.fix}" for c in fixable), sep="\n")
    if not ready["testbed"]:
        raise typer.Exit(1)
