"""Hatch runs this as it builds a wheel, editable or not, to put the kernels into the package."""

import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sys.path.insert(0, self.root)
        from evidc_airflow.core.jit.code_files import IN_PACKAGE, read
        from evidc_airflow.core.jit.kernels import all_kernels, compile_into

        kernels = {kernel.name: kernel for kernel in all_kernels()}
        IN_PACKAGE.mkdir(exist_ok=True)
        for file in IN_PACKAGE.glob("*.bin"):
            if file.stem not in kernels:
                file.unlink()
        if missing := [kernel for name, kernel in kernels.items() if not read(IN_PACKAGE, name)]:
            compile_into(IN_PACKAGE, missing)
        build_data["artifacts"].append(f"**/jit/{IN_PACKAGE.name}/*.bin")
