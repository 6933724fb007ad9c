"""Copy tensorrt-stubs to a folder for mypy, without the few signatures that are not
valid Python.
"""

import ast
import re
import sys
import sysconfig
from pathlib import Path

installed = Path(sysconfig.get_path("purelib"))
for source in installed.glob("tensorrt*/*.pyi"):
    lines = source.read_text().splitlines()
    for at, line in enumerate(lines):
        if signature := re.fullmatch(r"(\s*def \w+)\(.*\)( -> .*)?:", line):
            try:
                ast.parse(f"{line.strip()} ...")
            except SyntaxError:
                lines[at] = f"{signature[1]}(*args, **kwargs):"
    target = Path(sys.argv[1]) / source.relative_to(installed)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text("\n".join(lines) + "\n")
