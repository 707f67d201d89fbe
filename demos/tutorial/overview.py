"""The picture in the README: one content in a fog network, the packaged case fran-2d.

Each node picks a download rate c in [0, 1] to minimise its delay and fronthaul load, given the
population. Its cached fraction moves as ds = (c − discard) dt, and the content's popularity
reverts to a mean. The cost is not convex in s, so the control jumps and the population splits:
some nodes fill their caches, and the others lean on those neighbours.
"""

import femcache
from femcache.report import figure, plot_evolution, plot_plane


def main() -> None:
    options = femcache.script_parser(__file__, __doc__).parse_args()

    storage, popularity = (48, 24) if options.small else (256, 96)
    cells = {"states.storage.cells": storage, "states.popularity.cells": popularity}
    solution = femcache.solve("fran-2d", overrides=cells)
    with figure(options.output / "overview", columns=3) as (left, middle, right):
        plot_plane(left, solution, "control", "popularity", 0.25)
        left.set_title("The policy at time 0.25")
        plot_plane(middle, solution, "density", "popularity", 0.5)
        middle.set_title("Two groups at time 0.5")
        plot_evolution(right, solution)
        right.set_title("One group fills its caches")
    for key in ("cost", "iterations", "exploitability", "storage_mean_final"):
        print(f"{key:<20}{solution.summary[key]:.6g}")


if __name__ == "__main__":
    main()
