"""The figures printed in "The Contextual Appointment Scheduling Problem" (Salehi Sadghiani and Motiian)."""

from itertools import product

# (wait, idle), in the order of the rows below.
COST_PAIRS = list(product((1, 2, 5), (1, 2, 5)))

FITTED_NORMAL = (5.9254, 2.2151)
CLASSIC_AT_EQUAL_COSTS = {"saa": 13.40, "dro": 22.02}

ACCURACY = 0.96
# IEO's 24.10 at (5, 2) cannot be right: concavity in the costs puts it above 32.
TABLE_2 = {
    "seo": [11.90, 19.15, 40.92, 16.54, 23.79, 45.56, 30.47, 37.72, 59.48],
    "ieo": [11.88, 16.01, 21.34, 16.84, 23.65, 34.19, 23.89, 24.10, 59.37],
}

TABLE_1 = {
    "normal": {
        "seo": [10.56, 15.63, 30.86, 16.04, 21.11, 36.34, 32.48, 37.55, 52.78],
        "ieo": [10.86, 14.92, 19.93, 14.85, 21.73, 32.49, 20.64, 32.40, 54.44],
    },
    "logistic": {
        "seo": [11.09, 16.81, 33.98, 16.46, 22.18, 39.35, 32.55, 38.28, 55.45],
        "ieo": [11.25, 16.56, 23.10, 15.81, 23.79, 36.54, 22.34, 36.69, 59.73],
    },
    "beta": {
        "seo": [10.61, 15.99, 31.53, 15.84, 21.22, 37.35, 31.53, 36.91, 53.04],
        "ieo": [10.94, 14.87, 20.23, 14.90, 21.78, 32.15, 20.40, 32.48, 54.70],
    },
    "uniform": {
        "seo": [10.50, 15.81, 31.72, 15.70, 21.01, 36.92, 31.30, 36.61, 52.52],
        "ieo": [10.91, 14.75, 20.16, 14.99, 21.79, 32.28, 20.42, 32.28, 54.49],
    },
}
