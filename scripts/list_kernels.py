"""Write the list of kernels that are compiled side by side. Run it after changing their types."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

from steadystem.pipeline import kernel_list
from steadystem.pipeline.compiling import fit_a_tiny_series

COMPILE = "from steadystem.pipeline import compiling; compiling.fit_a_tiny_series()"


def compiled_bytes(kernel) -> int:
    """A measure of the time that it takes to compile."""
    code = kernel.py_func.__code__
    pattern = f"{Path(code.co_filename).stem}.{kernel.__name__}-{code.co_firstlineno}.*.nbc"
    return max(path.stat().st_size for path in Path(kernel.stats.cache_path).glob(pattern))


if __name__ == "__main__":
    # Compiling here would also list the kernels that only other kernels call.
    subprocess.run([sys.executable, "-c", COMPILE], check=True)
    fit_a_tiny_series()
    kernels = {line: kernel for line, (kernel, _) in kernel_list.loaded().items()}
    sizes = Counter()
    for kernel in kernels.values():
        sizes[kernel.__module__] += compiled_bytes(kernel)
    lines = sorted(kernels, key=lambda line: (-sizes[kernels[line].__module__], line))
    kernel_list.LIST.write_text("".join(f"{line}\n" for line in lines), "utf-8")
