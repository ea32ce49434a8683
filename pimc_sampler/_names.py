"""The names under which a ring describes itself in a trace. Stored traces depend on them."""

SETTINGS = ("n_beads", "beta", "hbar", "n_levels", "action")

# Suffixes of a ring's name.
BEAD_DIM = "_bead"
SETTINGS_DATA = "_ring_settings"
MASS_DATA = "_ring_mass"
PERIOD_DATA = "_ring_period"
BOUNDS_DATA = "_ring_bounds"
WINDING_DATA = "_ring_winding"
EXCHANGE_DATA = "_ring_exchange"
UNITS_DATA = "_ring_units"
PRESSURE_DATA = "_ring_pressure"
MAX_FREQUENCY_DATA = "_ring_max_frequency"
CENTROID_DATA = "_ring_centroid_term"
MOMENTS_DATA = "_ring_moments"
POTENTIAL_TERM = "_potential_action"
EXCHANGE_TERM = "_exchange_action"
SIGN = "_sign"
LEVELS = "_levels"
LOG_VOLUME = "_log_volume"
CELL_SHAPE = "_cell_shape"

# Suffixes of an estimator's name.
UNIT_DATA = "_si_unit"
HEAT_TERMS = "_heat_terms"
DISTANCE_DIM = "_r"
MOMENTUM_DIM = "_p"
BIN_DIM = "_bin"

# Marks a variable or constant that only helps the analysis. A stored run may lack it, and still
# goes on. Whatever changes the measure must not carry this mark.
AUXILIARY = "_pimc_"

# A constant for each estimator that uses the virial: 1 if the potential may be discontinuous.
MAY_BE_DISCONTINUOUS = AUXILIARY + "may_jump"
# A variable beside each of those that is in doubt: the same by the primitive estimator.
PRIMITIVE = AUXILIARY + "primitive"
# A constant for each estimator that is truly constant wherever it never changes in the draws.
NO_EVENT = AUXILIARY + "no_event"
# A constant for each ring with a periodic box: its volume at the start.
BOX = AUXILIARY + "box"
# One for each ring whose box must stay twice as wide as a cutoff: that, and its edges at the start.
CUTOFF = AUXILIARY + "cutoff"
# One for each ring that is made from ASE's atoms: their atomic numbers.
ELEMENTS = AUXILIARY + "elements"
# One for each ring that `PMMLangevin` has sampled: its `Plan`.
PLAN = AUXILIARY + "plan"
# One for each ring with a period: the share of winding paths, or 0 if the user has left them out.
WINDING_SHARE = AUXILIARY + "winding_at_start"
# A variable beside each momentum distribution: the weights of the opened paths.
END_TO_END = AUXILIARY + "end_to_end"
