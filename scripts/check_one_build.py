"""Fails if the tests or the wheel would compile a crate that the README's example has compiled already."""

import functools
import json
import os
import subprocess
import sys

EXAMPLE = "build --release --example compress_cube"
LATER = ["test --release", "build --release --manifest-path python/Cargo.toml --features as-tested"]


def libraries(command: str) -> set[tuple[str, int]]:
    """Each library that a cargo command needs, with a hash of all that decides how it is compiled."""
    # The graph is not a stable output yet, which is all that RUSTC_BOOTSTRAP is for.
    words = ["cargo", *command.split(), "--unit-graph", "-Z", "unstable-options"]
    units = json.loads(subprocess.check_output(words, env=os.environ | {"RUSTC_BOOTSTRAP": "1"}))["units"]

    @functools.cache
    def identity(number: int) -> int:
        unit = units[number]
        own = json.dumps([unit[key] for key in ("pkg_id", "target", "mode", "profile", "features")])
        return hash((own, frozenset(identity(other["index"]) for other in unit["dependencies"])))

    return {
        (f"{unit['pkg_id'].split('#')[-1]} at opt-level {unit['profile']['opt_level']}", identity(number))
        for number, unit in enumerate(units)
        if unit["mode"] == "build" and unit["target"]["kind"][0] in ("lib", "proc-macro")
    }


def main() -> None:
    built = libraries(EXAMPLE)
    for command in LATER:
        again = {name for name, _ in libraries(command) - built} & {name for name, _ in built}
        if again:
            sys.exit(f"cargo {command} compiles these again, with other features: {', '.join(sorted(again))}")
    print(f"The example's {len(built)} libraries are compiled once.")


if __name__ == "__main__":
    main()
