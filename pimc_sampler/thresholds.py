"""The numbers that decide an error bar or a warning, each with its source or its reason."""

# Noise, in standard errors
LIKELY = 2  # Noise stays within this 19 times in 20.
SURELY = 3  # Noise goes so far once in 370 times.
SURELY_AMONG_MANY = 4  # Once in 16,000 times, for the worst of many entries or chains.
BEYOND_CHANCE = 5  # For skewed series, and for guards that must never trip by chance.
FALSE_ALARM = 1e-3  # The chance of a false alarm in a t-test, for all entries together.
MINOR_SHARE = 0.5  # A drift within this share of the goal raises the error by 12% at most.
NEGLIGIBLE_SHARE = 0.25  # A bias within this share of the goal would raise the error by 3%.

# Mixing
FEWEST_DRAWS = 8  # ArviZ needs four draws in each half of a chain.
JACKKNIFE_BLOCKS = 64  # With so many, an error is itself known to 9%.
LARGEST_R_HAT = 1.05  # Stan's documentation of R-hat gives this limit.
R_HAT_BY_CHANCE = 5.0  # R-hat exceeds 1 by this over a chain's draws once in 1000 runs.
LARGEST_R_HAT_OF_CELL = 1.1  # Gelman's first, looser limit, as a cell's shape is slow.
LEAST_ESS = 100  # An error bar is then known to 7%.
LEAST_SURROGATE_ESS = 40  # Surrogate transitions are dear. With so many, it is known to 11%.
LEAST_ESS_TO_STOP = 400  # Vehtari et al. ask for this (Bayesian Anal. 16, 667).
LEAST_ESS_OF_MOTION = 4.0  # With less in a chain, a motion has not gone back and forth once.
SLOWER_MOTION = 1.5  # An average's own draws show a motion that is not so much slower.
SIGN_TO_NOISE = 10  # A ratio is near Gaussian only if its divisor is known to a tenth.
MOST_DIVERGING = 0.05  # Divergences cost an exact chain only time, unless they fence it in.
MOST_HEATING = 1.0  # In kT a step. A sound run gains next to none, and a hot one several.

# Rare events and regions
NEAR_GAUSSIAN = 30  # The usual rule for the terms that make a mean near Gaussian.
MORE_EVENTS = 2  # A count's error is that of two more (Agresti and Coull, Am. Stat. 52, 119).
FEWEST_EVENTS = 3  # With fewer events, their typical size is unknown.
GRAZED_BIN = 1e-3  # A bin so far below the fullest has had only the tail of an event.
LARGE_WEIGHT = 0.02  # A missed region with this share rivals a short run's error bar.
FEW_ENTRIES = 6  # With fewer entries into a region, its weight is uncertain by over 40%.
ENOUGH_ENTRIES = 20  # From here on, the draws show the noise of a region's weight.
HOPS_IN_VAIN = 1000  # A well with LARGE_WEIGHT, and the same shape, is entered 20 times in so many.
WELL_CONTRAST = 20.0  # In spreads: a cautious guess at an estimator in an unseen well.
WINDING_CONTRAST = 10.0  # The same for paths that wind, which stay in the same wells.
WINDING_WEIGHT = 2e-3  # At that contrast, this share shifts a mean by 2% of its spread.
LEAST_WINDING = 2e-4  # At that contrast, leaving out this share takes 250,000 samples to show.
ENOUGH_WINDINGS = 30  # So many changes of winding give its weight to a fifth.
VARIANCE_RATIO = 2.0  # Chance seldom parts two estimates of a variance by this factor.
LEAST_OPEN_PATHS = 100  # A mean weight that fewer carry is likely too low, as is its error.
LEAST_FIRST_END = 0.6  # A lower N(u) at the first length is too narrow for its grid.
NEGLIGIBLE_END = 3e-3  # A Gaussian N(u) that is cut off here loses under 0.1% of its area.
HEAVIEST_TAIL = 0.5  # Beyond it, weights have no variance (Vehtari et al., JMLR 25, 72).

# Control variates
LEAST_GAIN = 1.1  # A smaller gain is within the noise of an error bar.
UNSEEN_FEATURE = 1.0  # In spreads: the allowance for one feature that is rarer than 1/ESS.
UNSEEN_TAIL = 10.0  # The same without line averages: a square at four deviations.
UNSEEN_LEDGE = 0.3  # In kT: the allowance for one ledge that short trajectories pass over.
UNSEEN_MISFIT = 3.0  # One ring may miss its surrogate by so many of the action's errors.
MISMATCH_FACTOR = 1.5  # The action that forces miss, over its change in two steps.

# Beads
TOLERATED_ERROR = 0.02  # Of an oscillator's spread. Trotter's ring has it at N = 2.5 βħω.
AIMED_ERROR = 0.005  # The advice aims at twice those beads, and so a quarter of the error.
HEAT_ERROR = 0.02  # In k_B: the same share of one classical oscillator's heat capacity.
FREQUENCY_SLACK = 1.1  # The sampled frequency is known to about a tenth.
LARGEST_BEAD_ERROR = 0.05  # Of one average. It is looser, since a steep one feels beads more.
ROUGHEST_FORCE = 1.25  # The bead error is claimed to a fifth, which a rougher force spoils.
LARGEST_STEPS = 1e-3  # Larger steps in a potential matter to 10,000 draws of a plain mean.
JUMP_SHARE = 0.01  # A jump with this share of the kinetic energy spoils the order in N.
BEAD_ERROR_LEFT = 0.1  # Once a ring is roughly right, its bead error is known to this share.
HEAT_ERROR_LEFT = 0.25  # Of a heat capacity's bead error. Warm modes have a third of a cold one's.
ANHARMONIC_BEAD_ERROR = 2.0  # Times the squared force that a reference misses: in U and its slope.
MOST_BEAD_DOUBT = 0.2  # A reference that is further off says too little of the bead error alone.
RICHARDSON_LEFT = 0.2  # Of two rings' difference. Exact ladders mostly leave less.
EXCHANGE_BEADS = 4  # With more, other samplers seldom exchange identical particles.

# Calculators and structures
MOST_FAILURES = 0.01  # Failures in fewer draws cut off less than LARGE_WEIGHT.
USELESS_FAILURES = 0.5  # With more, the part that is cut off may be the larger one.
LARGEST_NOISE = 0.25  # In the action. Such noise lowers the acceptance noticeably.
LARGEST_MISMATCH = 0.02  # Of a change in energy. The virial is then off by as much.
FREE_FRAGMENT = 0.1  # In kT. So flat a potential, far out, cannot bring a fragment back.
RUNAWAY_VOLUME = 10.0  # No solid or liquid stays whole at so many times its volume.
FALL = 100.0  # In kT, with 3 more a coordinate. So deep a fall is no fluctuation.
FLOWING = 0.5  # In spacings. By Lindemann's rule, a solid's atom strays under a quarter.
LARGEST_SHEAR = 0.005  # Of the bulk modulus. It strains a typical solid by half a percent.
HOPELESS_RATIO = -3.0  # If the action is off by 1, one test in 60 has a lower log ratio.
STUCK_TESTS = 5  # So many such tests in a row then come once in 10,000 draws.

# Profiles and rates
LEAST_PROFILE_ESS = 20  # A crossing gives about two. With fewer, a slow motion can hide.
WIDE_LOOP = 2.0  # In kT. The sampler's own friction opens a hysteresis loop of up to 1.
FEWEST_AT_A_PLACE = 10  # With fewer draws, the next could outweigh them all.
CUT_OFF = 0.1  # With this share next to a wall, the share beyond it can no longer be told.
BEYOND_THE_WALL = 2.0  # Times the last cell's: a tail that falls by a third in each cell.
SPLINE_LEFT = 0.5  # Of a refinement's change, as a cubic's error goes as its cell to the 4th.
LEAST_UNREACTED = 0.4  # About 1/e: a trajectory is then as long as the reaction itself.

# Real time and splittings
EARLY_SLOPE = 0.25  # An oscillation's straight stretch is 40% less steep two octaves earlier.
LEAST_LATE_GAIN = 0.2  # A straight line gains 0.5 in its second half, and caged atoms none.
MOST_BEYOND_REACH = 0.1  # Overtones hold a few percent of the power, and a jump almost half.
LOST_TRAJECTORIES = 0.2  # Of the goal. Leaving out so few shifts a result by no more.
FEWEST_TWISTS = 10  # Changes of twist each way in a chain, which give its ratio to a third.
MOST_SENSITIVITY = 8.0  # A splitting's error is so many times its ratio's at βΔ = 4.2.
NEXT_DOUBLET = 12.0  # Times the action: the next doublet's width in a quartic well, over Δ.
