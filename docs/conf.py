"""Sphinx settings. Each page's Python blocks are run, and their output is shown below them."""

import base64
import contextlib
import io
import os
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib

import modereg

matplotlib.use("Agg")

project = "modereg"
release = modereg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False


def run_blocks(app, page, source):
    import matplotlib.pyplot as plt

    if (
        "load_jtpa()" in source[0]
        and not Path(os.environ.get("MODEREG_DATA", ""), "jtpa.csv").exists()
    ):
        print(f"{page}: shown without output, since MODEREG_DATA holds no jtpa.csv.")
        return
    namespace = {}

    def with_output(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page, "exec"), namespace)
        parts = [block[0]]
        if printed.getvalue():
            parts.append(f"```text\n{printed.getvalue()}```")
        for number in plt.get_fignums():
            plt.figure(number).savefig(image := io.BytesIO(), format="png", dpi=90)
            content = base64.b64encode(image.getvalue()).decode()
            parts.append(
                f'<img alt="The plot that this code draws" src="data:image/png;base64,{content}">'
            )
        plt.close("all")
        return "\n\n".join(parts)

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", modereg.ModeregWarning)  # Summaries repeat them.
        source[0] = re.sub(r"(?ms)^```python\n(.*?)^```", with_output, source[0])


def setup(app):
    app.connect("source-read", run_blocks)
