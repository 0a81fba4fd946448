"""The code in a page of the manual, which the tests run and from which the build draws figures."""

import contextlib
import re
import tempfile
import textwrap
import warnings
from pathlib import Path


def blocks(page, language="python"):
    text = Path(page).read_text(encoding="utf-8")
    fenced = re.findall(rf"```{language}\n(.*?)```", text, flags=re.DOTALL)
    indented = re.findall(rf"code-block:: {language}\n((?:\n| {{4}}.*\n)+)", text)
    return fenced + list(map(textwrap.dedent, indented))


def run(page):
    """Return the names that its code defines."""
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page)), f"<{Path(page).name}>", "exec"), names)
    return names


def draw_figures(page, folder):
    """Those of measured data are drawn at each build, since no such data may be committed."""
    import matplotlib.pyplot as plt

    from skbattery.datasets import DatasetUnavailableError

    plt.switch_backend("Agg")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        try:
            with warnings.catch_warnings(action="ignore"):
                run(page)
        except DatasetUnavailableError:
            plt.close("all")
            for _ in re.findall(r"\.\. image::", page.read_text(encoding="utf-8")):
                plt.figure(figsize=(6, 0.5)).text(0, 0.4, "This figure needs downloaded data.")
    for number in plt.get_fignums():
        plt.figure(number).savefig(folder / f"{page.stem}_{number}.png", dpi=100)
    plt.close("all")
