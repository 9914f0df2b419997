"""Run the notebooks at full length, and save them with their results and a picture for the manual's gallery."""

import argparse
import base64
import io
import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

HERE = Path(__file__).parent
PICTURES = HERE.parent / "docs" / "figures"
MOST_BYTES = 10**6
PICTURE = 700, 420  # the most pixels, across and down
WIDEST = 1200  # pixels of a saved figure
# Progress bars, their library's warnings and file names are left out.
_WARNING = re.compile(r":\d+: ((?!Tqdm)\w*Warning: [^\r\n]*)")


def executed(path: Path, folder: Path) -> NotebookNode:
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=None, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    notebook.metadata = {"kernelspec": notebook.metadata["kernelspec"], "language_info": {"name": "python"}}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = tidied(cell.outputs)
    return notebook


def tidied(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """A cell's warnings, and then its results, with figures in 256 colours."""
    errors = [one for one in outputs if one.get("name") == "stderr"]
    warnings = _WARNING.findall("".join(one.text for one in errors))
    if unsettled := [text for text in warnings if "converged" in text]:
        raise RuntimeError(unsettled[0])
    kept = [one for one in outputs if one not in errors and not any("widget" in kind for kind in one.get("data", ()))]
    for one in kept:
        if "image/png" in one.get("data", ()):
            one.data["image/png"] = base64.b64encode(small(figure(one))).decode()
    return [nbformat.v4.new_output("stream", name="stderr", text=f"{text}\n") for text in warnings] + kept


def figure(output: NotebookNode) -> Image.Image:
    image = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"]))).convert("RGB")
    image.thumbnail((WIDEST, image.height), Image.Resampling.LANCZOS)
    return image


def small(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.quantize(dither=Image.Dither.NONE).save(file, "png", optimize=True)
    return file.getvalue()


def picture(notebook: NotebookNode) -> bytes:
    """The first figure of the cell that has the tag ``gallery``."""
    cell = next(cell for cell in notebook.cells if "gallery" in cell.metadata.get("tags", ()))
    image = figure(next(one for one in cell.outputs if "image/png" in one.get("data", ())))
    image.thumbnail(PICTURE, Image.Resampling.LANCZOS)
    return small(image)


def refresh(path: Path, folder: Path) -> None:
    notebook = executed(path, folder)
    text = nbformat.writes(notebook) + "\n"
    if len(text.encode()) > MOST_BYTES:
        raise RuntimeError(f"{path.name} would take {len(text.encode()):,} bytes. Show fewer or smaller figures.")
    (PICTURES / f"notebook-{path.stem}.png").write_bytes(picture(notebook))
    path.write_text(text, encoding="utf-8")


def main() -> None:
    known = sorted(path.stem for path in HERE.glob("*.ipynb"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--folder", type=Path, help="where to run them, and so to find or keep their long fits")
    options = parser.parse_args()
    for name in ("MACROSVAR_QUICK", "MPLBACKEND"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names or known:
            print(name, flush=True)
            refresh(HERE / f"{name}.ipynb", options.folder or Path(scratch))


if __name__ == "__main__":
    main()
