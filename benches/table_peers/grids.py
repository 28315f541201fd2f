"""The settings that each library tries on each job, and the releases of each. worker.py explains them."""

VISITS = 5_000_000, 1_000_000, 10_000


def total(rows):
    return {"noise": "Laplace", "total": rows}


def box(groups, each):
    return {"noise": "Gaussian", "groups": groups, "each": each}


def grid(choice, *bounds):
    return [choice | bound for bound in bounds]


#: For each job and library: the releases of each setting, and the settings.
GRIDS = {
    "flights": {
        "dpstream": (25, [{}]),
        "PipelineDP": (
            3,
            grid({"rule": "Gaussian Thresholding", "select": 24}, total(250), total(300), box(32, 20)),
        ),
        "OpenDP": (3, grid({"select": 24}, total(250), box(24, 20))),
        "Tumult": (2, grid({"select": 1}, total(250)) + grid({"select": 4}, total(250))),
    },
    "weeks": {
        "dpstream": (5, [{}]),
        "PipelineDP": (2, [box(359, 1)]),
        "OpenDP": (2, [box(359, 1)]),
        "Tumult": (2, [box(359, 1)]),
    },
    "visits": {
        "dpstream": (1, [{}]),
        "PipelineDP": (1, grid({"rule": "Truncated Geometric", "select": 1}, total(80))),
        "OpenDP": (1, grid({"select": 5}, box(30, 6))),
        "Tumult": (1, grid({"select": 1}, total(80))),
    },
}
