"""The tables of Lu, Lu and Zhou (arXiv:1811.10995). None stands for their "NaN"."""

STEP_SIZES = (1, 1 / 4, 1 / 16, 1 / 64, 1 / 256)

# Errors in the 1D example, by dynamics and number of beads, for each of STEP_SIZES.
ERRORS_1D = {
    ("Lang", 32): (None, 9.74e-2, 1.15e-2, 1.05e-2, 9.67e-3),
    ("Lang", 64): (None, None, 2.30e-3, 3.11e-3, 1.31e-3),
    ("Lang", 128): (None, None, 9.79e-2, 3.85e-4, 4.03e-4),
    ("pLang", 32): (9.86e-2, 1.07e-2, 1.22e-2, 1.10e-2, 7.01e-3),
    ("pLang", 64): (9.80e-2, 4.10e-3, 3.01e-3, 3.75e-3, 4.69e-3),
    ("pLang", 128): (9.87e-2, 2.88e-3, 2.73e-3, 4.70e-4, 2.15e-4),
    ("mmLang", 32): (None, None, None, 1.16e-2, 9.62e-3),
    ("mmLang", 64): (None, None, None, None, 2.91e-3),
    ("mmLang", 128): (None, None, None, None, None),
    ("pmmLang", 32): (9.75e-2, 1.03e-2, 9.94e-3, 1.04e-2, 9.09e-3),
    ("pmmLang", 64): (9.84e-2, 2.83e-3, 3.00e-3, 3.21e-3, 1.05e-3),
    ("pmmLang", 128): (9.82e-2, 1.03e-3, 2.48e-4, 1.33e-3, 4.23e-4),
    ("staging", 32): (4.90e-2, 5.22e-2, 2.61e-2, 1.12e-2, 9.57e-3),
    ("staging", 64): (5.93e-2, 5.99e-2, 7.29e-2, 4.45e-3, 2.55e-3),
    ("staging", 128): (6.91e-2, 6.92e-2, 8.39e-2, 6.26e-2, 1.96e-4),
    ("optimal staging", 32): (4.85e-2, 9.17e-2, 9.88e-3, 9.93e-3, 9.10e-3),
    ("optimal staging", 64): (9.57e-2, 7.29e-2, 4.02e-3, 2.46e-3, 1.51e-3),
    ("optimal staging", 128): (9.48e-2, 9.65e-2, 1.23e-3, 6.16e-4, 5.84e-4),
}

ERRORS_TWO_LEVEL = {
    "diagonal": {
        ("DS", 32): (None, None, 8.51e-3, 6.71e-3, 4.55e-3),
        ("DS", 64): (None, None, 5.59e-1, 6.28e-3, 4.11e-3),
        ("IS", 32): (None, None, 1.39e-3, 1.18e-3, 1.38e-3),
        ("IS", 64): (None, None, 8.39e-1, 1.66e-3, 1.67e-4),
        ("pmmIS", 32): (2.38e-1, 2.62e-3, 3.38e-3, 3.22e-3, 1.03e-3),
        ("pmmIS", 64): (2.33e-1, 1.22e-3, 1.80e-3, 1.63e-3, 2.20e-5),
    },
    "off_diagonal": {
        ("DS", 32): (None, None, 2.93e-2, 1.52e-2, 1.17e-2),
        ("DS", 64): (None, None, 6.78e-1, 2.62e-2, 3.29e-2),
        ("IS", 32): (None, None, 2.46e-3, 1.62e-3, 6.95e-4),
        ("IS", 64): (None, None, 8.16e-1, 5.01e-4, 1.09e-3),
        ("pmmIS", 32): (3.07e-1, 2.71e-3, 2.51e-3, 1.12e-3, 2.02e-3),
        ("pmmIS", 64): (3.10e-1, 6.62e-3, 4.12e-3, 4.72e-4, 9.90e-4),
    },
}

# Error, 95% half-width and mean squared error, at Δt = 1/50.
INTERVALS = {
    ("paper_1d", "pLang", 64): (5.23e-3, 2.91e-3, 2.94e-5),
    ("paper_1d", "pLang", 128): (9.78e-5, 2.05e-3, 1.10e-6),
    ("paper_1d", "pmmLang", 64): (3.34e-3, 1.44e-3, 1.23e-5),
    ("paper_1d", "pmmLang", 128): (4.02e-4, 1.52e-3, 7.70e-7),
    ("paper_2d", "pLang", 64): (1.08e-3, 9.71e-4, 1.42e-6),
    ("paper_2d", "pLang", 128): (5.64e-4, 8.79e-4, 5.19e-7),
    ("paper_2d", "pmmLang", 64): (1.38e-3, 6.78e-3, 1.39e-7),
    ("paper_2d", "pmmLang", 128): (7.70e-5, 5.53e-4, 9.28e-8),
}
