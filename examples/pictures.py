"""Where the examples put their pictures: in `figures/`, under the current folder."""

from pathlib import Path

import matplotlib.pyplot as plt


def panels(rows=1, columns=1, width=5.0, height=3.8, **options):
    return plt.subplots(rows, columns, figsize=(width * columns, height * rows), layout="constrained", **options)[1]


def save(name):
    path = Path("figures") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=100)
    plt.close()
    print(f"Wrote {path}")
