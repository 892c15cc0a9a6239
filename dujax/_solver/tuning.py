"""The tuned numbers of the searches, with their reasons.

They decide how soon a search ends, and so whether it is certified. No bound rests on them. An
allowance for rounding is another matter, and stays beside the arithmetic that it covers. So does a
size at which one layout of the same arithmetic becomes quicker than another.

`Tuning` holds the numbers that differ between few cells and many. The others serve both.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """`Route.tuning` picks `COARSE` or `FINE`."""

    lattice_aim: float
    """The gap at which a search on a lattice aims, as a share of the tolerance. Each digit costs
    nodes, and on many cells each node is slow."""
    crossing_aim: float
    """The same for bisection. A curved φ's own error leaves more digits without meaning."""
    root_aim: float
    """The root's share of that aim. Only a finer mesh brings a continuous law closer, and every
    node inherits the root's."""
    nodes: int
    """The size of branching's pool. A node holds a few numbers for each cell."""
    spans: int
    """The size of bisection's pool. The allowance for a curved φ keeps more spans open."""
    coarseness: float
    """The share of its gap that a round of cutting planes leaves to Newton's method. On many cells
    that costs more than the planes, and cannot move a jump from cell to cell."""
    coarseness_on_many_knots: float
    """The same beyond `Rounds.FEW_KNOTS`, since Newton's method moves a level by one piece only."""
    coarseness_on_lattice: float
    """The same on a lattice, whose own excess makes more digits idle."""
    fresh_knots: int | None
    """How many knots a refinement of the mesh places. With None, the cells decide."""
    empty_refinements: int
    """For how many refinements the first mesh leaves padding, which the oracle skips."""
    has_reference_knots: bool
    """Whether each kink of a distance is a knot of the lattice. A large reference has too many."""
    lattice_excess: float
    """The share of the tolerance that is left to a lattice which refinement no longer improves.
    Only over a continuous law does it keep an excess that no split removes."""
    free_variance: float
    """A lower price of the variance is 0. On many cells, τ stops at a lower top."""


COARSE = Tuning(
    lattice_aim=0.03,
    crossing_aim=0.002,
    root_aim=1.0,
    nodes=256,
    spans=24,
    coarseness=0.06,
    coarseness_on_many_knots=1e-5,
    coarseness_on_lattice=0.05,
    fresh_knots=None,
    empty_refinements=0,
    has_reference_knots=True,
    lattice_excess=0.0,
    free_variance=1e-25,
)
"""For a few cells, on which the best law has a few steps."""

FINE = Tuning(
    lattice_aim=0.1,
    crossing_aim=0.04,
    root_aim=0.1,
    nodes=64,
    spans=192,
    coarseness=1e-8,
    coarseness_on_many_knots=1e-8,
    coarseness_on_lattice=0.02,
    fresh_knots=256,
    empty_refinements=2,
    has_reference_knots=False,
    lattice_excess=0.3,
    free_variance=1e-9,
)
"""For cells that stand for a continuous law: a curved φ, or a large reference."""


class Attempts:
    """The dual's search over all laws, and then over near ones (`search.py`, `dual/escapes.py`)."""

    AIM = 0.002
    """Without a lattice, the gap aimed at is this share of the tolerance. Digits are cheap there,
    and the value is then better than its proof."""
    SAME_PRICES = 1e-2
    """Cutting planes that meet the aim find a unique multiplier to well within this share."""
    NEAR_REACH, FAR_REACH, FAR_REACH_OF_HIGH_POWERS = 4, 1000, 100.0
    """How many times beyond the bulk to look for a law that does as well without an escape. High
    powers of a far level would leave the program no digits."""
    NEAR_NODES = 30
    """The budget of such a search, which can change only whether the value is attained."""
    THIN = 1e-7
    """A thinner step that lies far beyond everything else is mass on its way to infinity."""


class Rounds:
    """The rounds of one relaxation (`dual/relaxation.py`)."""

    MOST = 80
    """It ends a relaxation whose gap keeps halving and growing again."""
    PATIENCE, PATIENCE_WITHOUT_LAW = 6, 24
    """A relaxation is left after so many rounds in a row that did not halve its gap. Until some law
    is known there is nothing to fall back on, so it waits longer."""
    LEAST_SLACK = 0.3
    """Near a value of 0, a gap of this share of what is certified is small enough."""
    ACCURACY = 0.25
    """The program is solved to this share of the slack, which leaves the rest to the law."""
    LEAST_GAP = 0.01
    """Until a law is known, the size of the bound stands for the gap, and is at least this."""
    FEW_KNOTS = 64
    """With more, a mixture's levels lie too many pieces from their summits for Newton's method."""
    NUDGE = 0.02
    """Newton's multipliers move inwards at this share of the aim, or rounding would pay a far
    level."""
    RISE = 0.1
    """A law that closes this share of the gap earns its multipliers a round before any split."""
    CLAIM = 0.7
    """A mixture that claims this share of the slack above every law found shows a duality gap."""


class CuttingPlanes:
    """The master program and its trust region (`dual/master.py`)."""

    MOST_STEPS = 200
    """In one round, after which Newton's method has its turn."""
    PATIENCE, PATIENCE_ON_LATTICE = 4, 1
    """A round ends after so many stalled steps in a row. On a lattice, a stall asks for knots."""
    PROGRESS = 0.05
    """A step that gains less than this share of the gap on either side has stalled."""
    MOST_PIVOTS = 50
    """For one new column. It ends a cycle among degenerate bases."""
    SMOOTHING = 0.25
    """Queries keep this share of the best multipliers, which holds them off the domain's edge."""
    FIRST_RADIUS, WIDEST = 0.5, 1e15
    """The trust region, relative to the multipliers. Any wider, the walls would have no digits."""
    SHARE_OF_LARGEST, SHARE_OF_VALUE = 0.2, 0.02
    """These shares of the largest multiplier and of the value let a multiplier of 0 move."""
    WIDEN_BLOCKED, WIDEN_SOLVED, WIDEN_HEMMED = 8, 4, 2
    """The region widens most if it holds no finite bound, less if the program is solved against a
    wall, and least if the bound still falls inside it."""
    WILD, NARROW = 4, 0.5
    """A query whose bound is so many gaps above the lowest narrows the region by this factor."""
    OUTSIDE = 100
    """One that is so many gaps above it has left the domain on which the bound is finite."""
    LEAST_OVERUSE, MOST_OVERUSE = 3, 1e8
    """The first path's use of the constraints scales the second query. Below this range the trust
    region is as quick, and above it the path is a ray."""


class ColumnGeneration:
    """The simplex method on all paths (`dual/columns.py`)."""

    LEAST_REACH = 10.0
    """Near levels reach at least this far, which takes in the body of any law."""
    NUDGE = 0.1
    """The share of the accuracy that is spent on keeping a curve's multipliers off their edge."""


class Newton:
    """Newton's method on a mixture or a law (`dual/newton.py`), and the law that it leaves."""

    MOST_STEPS = 14
    """It converges in a few steps or not at all, but each merge or change of piece takes one."""
    LARGE_ERROR = 0.3
    """A step that doubles the error in the constraints, and leaves more than this, is the last."""
    DAMPING, SLACK = 1e-10, 1e-14
    """They hold back the law, and the multipliers, where the optimum is not unique."""
    STILL = 5e-7
    """A smaller step leaves an error of about its square, which is rounding."""
    SHARE_CHANGE = 1e-3
    """A change of the shares counts this much, since it errs only together with a shift."""
    DRAWN = 0.3
    """Two levels are one if their own Newton steps leave less than this share of their distance."""
    NEAR_END = 1e-3
    """A mean or a deviation that is this near the end of its interval is taken onto it."""
    TWINS = 1e-3
    """In a continuous law, levels of one cell that end this close are one."""


class Mesh:
    """The knots of the lattice (`dual/mesh.py`, `dual/lattice.py`)."""

    REFINEMENTS = 3
    """The mesh remembers so many. An older one served multipliers that have since moved."""
    FIRST_REACH = 2.4
    """The first knots are even in arcsinh up to this, which is about five scales."""
    FIXED = 1, 4, 32, 1e3, 1e6, 1e11
    """These levels and their negatives are always knots, so that no interval spans every size."""
    OWN_LEVELS = 64
    """So many of the incumbent's levels are knots, and one more for each constraint."""
    KNOTS, CELLS = 8, 12
    """Where most cells share a level, a refinement places so many knots for so many cells."""
    REACH = 4
    """In a very wide interval, a level within this factor of its inner end says more than one near
    its middle."""
    SPILL = 0.02
    """The levels of a continuous law move between neighbouring intervals, which therefore get this
    share of each other's excess."""


class ContinuousDual:
    """The cutting planes under a curved φ, which go all the way to the optimum (`continuous/`)."""

    GAP = 1e-13
    """The relative gap at which they stop. The multipliers are right to about its square root."""
    WALLED_GAP = 1e-8
    """The trust region widens once the program inside it is solved to this relative gap."""
    LEAST_VALUE, LEAST_BOUND = 0.1, 0.01
    """Near 0, those two gaps are relative to these, since no relative gap could be met there."""
    PATIENCE, MOST_STEPS = 12, 200
    """For each constraint: the steps in which the gap must halve, and the steps in all."""
    BLURRED = 1e-9
    """A run whose variance is rounded by more is given one level, whose totals are exact."""
    BLOCKS = 16
    """An answer's size is read from the payoffs between so many blocks of cells."""


class SmoothDual:
    """Newton's method on the multipliers of that dual (`continuous/smooth.py`)."""

    CORNER = 3.0
    """The density has a corner where it rises by this many times what it does beside that."""
    JUMP = 2.0
    """The law jumps where it rises by this many times what the change of density explains."""
    PROGRESS = 0.9
    """A step is taken only from an error below this share of the least so far."""
    LONGEST = 3.0
    """A step changes the multipliers by at most this many times their size."""
    LEAST_KEPT = 0.3
    """It keeps this share of the variance's multiplier, at whose zero the dual may end."""
    SHORTFALL = 0.3
    """The share of the tolerance by which a path with placed jumps may fall short of the bound."""


class ContinuousLaw:
    """The sorted law that is made from that dual's mixture (`continuous/law.py`)."""

    TWINS = 1e-9
    """Two levels of one cell are twins if a share of it times their squared distance is less."""
    SAME_LEVEL, CLOSE = 1e-9, 1e-2
    """Neighbouring steps are one if this near, and may be pooled for lack of room if this close."""
    SPARE = 8
    """A law has one spare step for so many cells, since few are divided among several levels."""


class Branching:
    """Branch and bound over corridors and boxes (`branching/`)."""

    PATIENCE = 100
    """After about so many nodes, the aim starts to give way towards the tolerance."""
    LONG = 60
    """After so many nodes, a φ of atoms alone is split only on them, which closes the gap far
    sooner. Such nodes have poor multipliers, so the first ones are left to find the law."""
    WIDEST_AIM = 0.8
    """It stops at this share of the tolerance, so that the answer is still certified."""
    CROWDED = 0.8
    """With this share of the pool open, nodes are chosen so as to free their slots."""
    IDLE = 0.03
    """A split that closes a smaller share of a node's gap has gained nothing."""
    STALLS = 2
    """After so many such splits in a row, one is chosen by another rule."""
    BOLD_EVERY = 4
    """A mixture that is much worse than the incumbent is polished only once in so many nodes."""
    SPLIT_CLAIM = 0.3
    """If crossing paths explain less than this share of a node's gap, its box is halved instead."""
    NARROWEST_BOX = 1e-9
    """A box's hull errs by the square of its width, so halving a narrower one gains nothing."""
    SPARE_CELLS = 6
    """How many splits inside cells a corridor remembers. Forgetting one only loosens its bound."""
    REMEMBERED = 10
    """So many of a node's limits are knots of its lattice. Any older one is rounded outwards."""


class Subdivision:
    """The finer steps of a continuous law that branching has found (`subdivision.py`)."""

    PARTS = 4
    """Of each step. These leave a sixteenth of the shortfall."""
    CORRECTIONS = 8
    """The moves miss the constraints by about 1e-6, and a correction leaves under a tenth of it."""
    DAMPING = 1e-9
    """It holds the multipliers still along any direction in which no free level answers them."""


class Crossings:
    """The search over crossings (`crossings/`)."""

    CROWDED = 1 / 3
    """With this share of the pool open, bisection goes depth first, which frees slots."""
    OFF_CENTRE = 0.2
    """A span is divided at least this share from either end, so that both halves shrink."""
    FLAT = 1e-13
    """A summit is climbed until its tangents promise less than this share of the value."""
    NEAR_MIDDLE = 0.01, 0.2, 0, 0.2
    """In turn, how near the middle tangents must meet for the value to count as smooth. A kink may
    lie there too, and secants alone would creep towards it."""
    MOST_CLIMBS = 80
    """Steps after which only the bound decides, should noise keep a summit from settling."""
    MOST_STEPS = 120
    """Of the search for τ. Halving alone crosses its whole range in fewer."""
    NEWTON_STEPS = 16
    """Of the search for ℓ on many cells, before it falls back on halving."""
    LOG_TAU, HALVINGS = 70.0, 48
    """Under a distance, |log τ| is at most this, and so many steps find it to about 1e-12."""


class Projection:
    """The projection route's searches for its multipliers, and what follows (`projection/`)."""

    MOST_STEPS = 400
    """Bisection takes at most about 65 steps, and at least every sixth step is one of those."""
    PATIENCE = 2
    """So many secant steps in a row may fail to halve the miss."""
    LEAST_CURVATURE = 1e-14
    """It stands for 0. It adds at most itself to the bound, and makes the best path unique."""
    THINNEST = 1e-9
    """Spare variance on a thinner part of a step would be an escape in all but name."""
    REFINEMENTS = 2
    """Of the law's derivative. Each takes a factor √ε from the bias that regularising leaves."""


class ProjectionGrid:
    """That route's cells under a curved φ (`projection/weights.py`)."""

    RESOLUTION = 8192
    """Their default number, which leaves a value about 1e-6 short."""
    DEEPEST = 69.0
    """The grid stops at this logit, a tail mass of 1e-30, which float32 can still hold."""
    EVEN_LOGITS = 4.0
    """Cells are about even in logit(u) this far from the middle, and widen beyond."""
    PILOT = 2048
    """A φ with no formula is first read on this many cells, to find where it bends."""
    FLAT = 1e-2
    """Less bending than this in all is rounding, and claims only its share of the cells."""
