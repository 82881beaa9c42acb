"""Draws the fields of `own_pde JOB FOLDER` side by side. Usage: draw.py FOLDER NEW_PICTURE"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

TITLES = {"certain": "for variance 0", "robust": "for the uncertain data",
          "idle": "mean concentration without wells", "pumped": "with the best rates"}


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    folder, picture = map(Path, sys.argv[1:])
    fields = {name: np.load(folder / f"{name}.npy") for name in TITLES
              if (folder / f"{name}.npy").exists()}
    if not fields or picture.exists():
        sys.exit(f"{picture} exists already" if fields else f"{folder} holds no job's fields")
    rows, columns = next(iter(fields.values())).shape
    figure = Figure(figsize=(8, 0.4 + 3.9 * rows / columns), layout="constrained")
    highest = max(field.max() for field in fields.values())
    panels = figure.subplots(1, len(fields), squeeze=False)[0]
    for axes, (name, field) in zip(panels, fields.items()):
        axes.imshow(field, origin="lower", vmin=0, vmax=highest, interpolation="bilinear",
                    cmap="gray_r" if "certain" in fields else "magma_r")
        axes.set(title=TITLES[name], xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main()
