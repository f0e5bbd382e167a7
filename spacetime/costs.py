"""The figures that `auto` chooses by. `experiments/heat_costs.py` measures the steps again."""

# In units of one time step on 16 lanes.
STEP = {32: 2.05, 16: 1.0, 8: 0.53, 4: 0.35, 1: 0.28}  # one step on so many lanes
OWN_STEP = {32: 4.6, 16: 2.2, 8: 1.0, 4: 0.58, 1: 0.45}  # the same, with a factor for each lane
COMPLEX_SOLVE = 1.2  # one step of DG(1) for one subdomain
MODE = 1.8  # what may be spent on finding one slow mode

# In nanoseconds.
FACTOR_PER_FLOP = 0.25
FACTOR_PER_ENTRY = 200  # of L, to set it up
SWEEPS_PER_ENTRY = 10  # of L, for one step in all sweeps of a solve
GROUPED_SWEEPS_PER_ENTRY = 100  # the same, if the lanes of a step need different solvers
LANE_FACTOR_PER_FLOP = 0.08  # for one triangle of one lane's factor
MULTIGRID_SETUP = 1e9
MULTIGRID_PER_NONZERO = 400  # of K, for one step in all sweeps of a solve
COARSENING_TIME_PER_NONZERO = 1000  # of K, to set up multigrid and probe it
MUMPS_SWEEPS_PER_ENTRY = 50  # of L, for one step in all sweeps of a solve
LOW_RANK_TRY = 175  # for each unknown and step: half a solve on the Schur system
DIAGONAL_MODEL, COUPLED_MODEL = 15, 55  # times the cube of its size, to grow a low-rank basis
SLOW_DATA = 100  # for each value of a function of time, above which it is not evaluated twice
SPACE_MESSAGES = 1e6  # between two ranks in space, for one step in all sweeps of a solve

# In bytes.
FACTORISING_PER_ENTRY = 90  # of L, while SuperLU holds L and U and we copy them
SOLVER_PER_ENTRY = 40
COARSENING_PER_NONZERO = 200
HIERARCHY_PER_NONZERO = 100
MUMPS_PER_ENTRY = 30  # of L, over all ranks in space

# As ratios.
SMALL_HALO = 0.1  # ghosts over own unknowns, up to which slabs are a good enough partition
RASQ_ITERATIONS = 1.9  # against those of parareal
CHEAP_FACTOR = 0.25  # a factorisation that costs less than this part of the sweeps may be repeated
SPARE_RATE = 1.5  # times the rate of slow modes is taken, if they are not those of every step
CLOSE_STEPS = 0.2  # steps of a short run that differ by less are replaced by their mean
INCOMPLETE_SOLVE = 1.5  # against a V-cycle, for a factor with as many entries as its matrix
WEAK_SOLVER = 0.35  # an approximate solve that leaves more of some error is strengthened,
STRONG_SOLVER = 0.12  # with this as the aim: more cycles then cost what they save in iterations
DIRECTIONS_PER_STEP = 1  # beyond which a low-rank basis costs more than the iteration
DIRECTIONS_PER_RANK = 2.2  # of the data, which a low-rank basis usually needs
DEMANDING = 1.8  # times as many, if the state must follow its target in a flow or with a small ω
OPTIMALITY = 2.5  # a solve on the optimality system, against one on the Schur system
RENEWED_MODEL = 3000  # directions cubed over unknowns, at which a new model costs ten iterations
POLE_RATIO = 30  # between the lengths of the steps that enrich a low-rank basis
DRIVEN_RATE = 8  # of 1/√ω: the rate below which a mode is corrected in every step
DEFLATED_RATE = 2.2  # of 1/√ω: the least rate outside the modes, for plain sweeps to converge fast

# As counts.
FEW_CYCLES = 3  # for one solve; a multigrid cycle that needs more is first coarsened otherwise
MOST_CYCLES = 100  # calls of an approximate solver that may stand for one solve
SMALLEST_SAMPLE = 8000  # unknowns, in a part of the mesh whose factor stands for the whole
MOST_FIELDS = 32  # parts of the mass matrix, up to which multigrid coarsens each by itself
MOST_DATA_RANK = 128
UNEVEN_DIRECTIONS = 48  # of a low-rank basis, if each step needs its own dense factorisation
DEFLATED_MODES = 64
LANE_WORK_SPACE = 24  # factors, whose memory a factorisation on lanes takes for a moment
USUAL_VECTORS = 12  # space-time vectors in a solve, with its data and its result
FEWEST_TO_CUT = 100  # unknowns on each rank in space, below which any partition will do
REDUNDANT = 1000  # rows, up to which every rank in space factorises a whole matrix
SHORT_RUN = 8  # steps in a row, up to which a mean may stand for them
HOPS = (0, 1, 2, 3, 5, 7, 11, 15)  # subdomains across which parareal may carry all modes
SHORTEST_SUBDOMAIN = 8  # steps; below that, the work at its ends outweighs its sweeps
LONGEST_RASQ_SUBDOMAIN = 32  # steps; above that, the iterations of two-level RASQ grow
FEWEST_MODES, MOST_MODES = 56, 248  # the range of the limit on slow modes
MOST_SOLVERS = 32  # different step matrices that one rank sets up
DENSE_UNKNOWNS = 1200  # up to here the full coarse space is affordable
SMALL_VECTOR = 2**19  # entries, up to which a GMRES basis costs next to nothing
FEW = 24  # inputs or outputs, up to which the reduced model alone answers for them
WHOLE_MODEL = 48  # unknowns, up to which the reduced model is the whole problem
SLOW_DIRECTIONS = 96  # in the first basis of the reduced model
MOST_DIRECTIONS = 512
PATIENCE = 100  # iterations on the Schur system, after which `auto` tries the optimality system
QUICK_FACTOR = 5000  # unknowns, up to which one more factorisation is never felt

# Limits on a problem's numbers, without units.
STIFF_ROW = 1e9  # of Δt K/M on the diagonal; above it, rounding slows GMRES
HELD_SHIFT = 1e-3  # of σ M/K on a stiff row; above it, the control acts through that stiffness
HELD_FEEDBACK = 0.3  # the part of the matching feedback that such a row gets
LEAST_FREEDOM = 0.1  # the part of its strength that the feedback grants a control at a bound
MILD_SHIFT = 200  # of σ T; up to it, bounds need no preconditioner that follows the active set
SHARED_SHIFT = 8  # of σ Δt, summed over the steps that share one shift for their bounds
WIDE_CONTROL = 0.25  # the part of the unknowns that a control must reach for Ŝ to be good
USEFUL_START = 0.1  # the error below which a low-rank solution is handed to the iteration
TIGHTEST_SWEEPS = 1e-10  # the least rtol that a bound may judge if it leaves out rounding
SLIVER = 1e-5  # of the mean step; a shorter step loses too many digits in M_u⁻¹
