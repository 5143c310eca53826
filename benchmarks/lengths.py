"""The errors that each way of choosing L leaves, at N = 24. Nothing is timed."""

import jax.numpy as jnp
import numpy as np
from common import table

import lsfjax as lsf

N = 24
WELLS = {
    "x² + x⁴": lambda x: x**2 + x**4,
    "x⁴ − 8x²": lambda x: x**4 - 8 * x**2,
    "cosh x + x": lambda x: jnp.cosh(x) + x,
}


def main():
    rows = []
    for name, potential in WELLS.items():
        problem = lsf.Schrodinger(potential, mass=0.5)
        exact = np.asarray(lsf.solve(problem, N - 1, rtol=1e-12).energies)
        auto = lsf.solve(problem, 5, N=N, L="auto").mesh
        boxes = {'`"pms"`': {"L": "pms"}, '`"modified"`': {"L": "modified"}}
        boxes['`"auto"`, 5 levels'] = {"L": auto.L, "center": auto.center}
        for label, objective, levels in [
            ("all", "global", None),
            ("5 levels", "global", 5),
            ("level 0", "eigenvalue", None),
        ]:
            best = lsf.optimize_length(problem, N, objective, levels=levels, reference=exact)
            boxes[f'`"{objective}"`, {label}'] = {"L": best.L}
        for label, box in boxes.items():
            spectrum = lsf.solve(problem, N - 1, N=N, **box)
            errors = np.abs(spectrum.energies - exact)
            rows.append(
                (
                    name,
                    label,
                    f"{spectrum.mesh.L:.2f}",
                    f"{errors[0]:.0e}",
                    f"{errors[:5].sum():.0e}",
                    f"{errors.sum():.1f}",
                )
            )
        bound = lsf.optimize_length(problem, N, "energy")
        rows.append((name, '`"energy"`, its bound', f"{bound.L:.2f}", f"{bound.value - exact[0]:.0e}", "", ""))
    table(["Potential", "Choice", "L", "Level 0", "Sum of 5", "Sum of all 23"], rows)


if __name__ == "__main__":
    main()
