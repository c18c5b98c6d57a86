"""Makes the README's picture from the README's own example: python docs/result_picture.py"""

import contextlib
import re
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
PANELS = ("grid_exchange", "energy_prices")
WIDTH = 1000


def main(target: Path = DOCS / "result.png") -> None:
    example = re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(example, {})
        panels = [Image.open(f"my-results/{name}.png").convert("RGB") for name in PANELS]
    width, height = panels[0].size
    picture = Image.new("RGB", (width, height * len(panels)))
    for row, panel in enumerate(panels):
        picture.paste(panel, (0, row * height))
    picture = picture.resize((WIDTH, picture.height * WIDTH // width), Image.Resampling.LANCZOS)
    picture.quantize(128).save(target, optimize=True)


if __name__ == "__main__":
    main()
