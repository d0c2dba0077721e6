"""What every stage shares: the data that stages hand on, and checks, threads and seeds.

`Sample` goes from design to nuisance, `ScoredRows` from nuisance to inference, and `Setup` on
to reports and files. Rows are reached as a `Source`, so no stage knows if they are on Dask.
"""

from . import _tuning as tuning
from ._checks import (
    check_alpha,
    check_choice,
    check_count,
    check_real,
    counted,
    give_warnings,
    listing,
    number,
    packed,
)
from ._conditions import on_columns
from ._files import check_destination, write_atomically
from ._parallel import (
    SharedSetting,
    check_running,
    count_threads,
    map_threads,
    single_threaded_blas,
    with_progress,
)
from ._pickling import CloudPickled
from ._privacy import FEWEST_SHOWN, PrivateText, coarse, round_inward, round_outward, shown_range
from ._random import as_seed, scatter, stream
from ._rows import (
    CHUNK_ROWS,
    PILOT_ROWS,
    Mapped,
    Rows,
    Source,
    add,
    all_rows,
    in_one_pass,
    pilot_positions,
    stacked,
    sum_later,
    sum_now,
)
from ._sample import (
    FollowUpCounts,
    Grouping,
    Needs,
    OutcomeRange,
    RiskRows,
    Sample,
    ScoredRows,
    Totals,
    divided,
    fates,
    has_ended,
    product_limit,
    row_weights,
)
from ._setup import (
    BASELINE_RISK,
    MISSING_VALUES,
    OTHER_ARMS,
    OUTSIDE_SUBSET,
    Balance,
    ClassSummary,
    Labels,
    Overlap,
    RiskModel,
    Setup,
)
from ._types import Estimator, Level, Levels, RowValues, Seed, Table
from ._variables import (
    FEW_VALUES,
    GAP,
    Variable,
    Variables,
    few_values,
    is_continuous,
    once_per_variable,
)
from ._version import __version__
