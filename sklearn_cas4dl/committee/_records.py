"""How a trained committee is stored. Each kind of member declares its own records."""

from typing import Any

import numpy as np

from ..gp import GP_RECORDS
from ..predictive import SHAPE_RECORD, ErrorShape
from ..storage import (
    Check,
    Field,
    Record,
    flag,
    floats,
    instance,
    integer,
    integers,
    list_of,
    number,
    optional,
    text,
)
from ..surrogate import Piece, Scaling
from ..transforms import Warp, warp_records
from ._aliases import Aliases
from ._angles import Angles
from ._baseline import Correction
from ._committee import Block, Committee
from ._ensemble import Ensemble
from ._error_bars import ErrorBars, RemoteBars
from ._inputs import FeatureMap, PoolSummary, Views
from ._member import HeldOut, Member
from ._model import Model
from ._outputs import Targets
from ._sweeps import Gaps
from ._training_set import RunOrder
from .members import KINDS

# A field of more values than this is stored without the members that have no weight.
LARGE_FIELD = 1000

piece = instance(Piece)
scaling = instance(Scaling)
vector = floats(None)

MEMBER_FIELDS: dict[str, Field | Check] = dict(
    name=text,
    model=instance(Model),
    view=piece,
    warp=optional(instance(Warp)),
    correction=optional(instance(Correction)),
    tests=Field(optional(instance(HeldOut)), "held_out"),
    left_out=optional(floats("rows", None)),
    left_out_variance=optional(floats("rows")),
    scale=vector,
    total_scale=number,
    ceiling=number,
    typical_square=number,
    claimed=number,
    noise_share=Field(number, default=0.0),
    shift=Field(number, default=0.0),
    directions=Field(optional(floats(None, None)), default=None),
)


def _take_block(block: Block) -> dict[str, Any]:
    """Each member of a field holds arrays as large as all its runs, which need not be stored."""
    if len(block.positions) <= LARGE_FIELD:
        return vars(block)
    return vars(block) | {"ensemble": block.ensemble.essentials()}


RECORDS = [
    *(record for kind in KINDS for record in kind.records()),
    Record("scaling", Scaling, dict(center=floats("columns"), spread=floats("columns"))),
    *GP_RECORDS,
    SHAPE_RECORD,
    Record(
        "committee.correction",
        Correction,
        dict(inputs=piece, values=piece, stds=piece, subtracts=flag, factor=number),
    ),
    Record(
        "committee.tests",
        HeldOut,
        dict(
            keys=integers("rows"),
            errors=floats("rows", "outputs"),
            expected=floats("rows", "outputs"),
        ),
    ),
    Record("member", Member, MEMBER_FIELDS),
    *warp_records(),
    Record(
        "committee.bars",
        ErrorBars,
        dict(
            shares=vector,
            disagreement=number,
            floor=vector,
            profile=Field(optional(piece), "pattern"),
            remote=Field(optional(instance(RemoteBars)), default=None),
            box=Field(optional(floats(2, None)), default=None),
            blind_spots=Field(list_of(instance(Gaps, Aliases)), default=()),
        ),
    ),
    Record(
        "committee.gaps", Gaps, dict(feature=integer, levels=vector, variances=floats(None, None))
    ),
    Record(
        "committee.aliases",
        Aliases,
        dict(box=floats(2, None), mixtures=floats(None, None), variances=vector),
    ),
    Record("committee.remote_bars", RemoteBars, dict(near_variance=vector, factor=number)),
    Record(
        "committee.panel",
        Ensemble,
        dict(
            members=list_of(instance(Member), "members"),
            weights=floats("members"),
            bars=optional(instance(ErrorBars)),
            squared_errors=vector,
            squared_error=number,
            n_points=integer,
            dissent_scales=Field(vector, "disagreement_scales", default=np.empty(0)),
        ),
    ),
    Record(
        "committee.features",
        FeatureMap,
        dict(unscaled=piece, scaling=scaling, logged=integers("logged"), limits=floats("logged")),
    ),
    Record(
        "committee.pool",
        PoolSummary,
        dict(
            features=instance(FeatureMap),
            box=floats(2, "inputs"),
            reference=floats("points", "inputs"),
            measure=floats("points"),
        ),
    ),
    Record(
        "committee.targets",
        Targets,
        dict(
            signs=optional(floats("outputs")),
            log_range=optional(floats(2, "outputs")),
            low=floats("outputs"),
            high=floats("outputs"),
            shifts=Field(optional(floats("outputs")), default=None),
            angles=Field(optional(instance(Angles)), default=None),
        ),
    ),
    Record("committee.angles", Angles, dict(starts=floats("outputs"), turns=floats("outputs"))),
    Record(
        "committee.views",
        Views,
        dict(
            main=piece,
            both=piece,
            informed=optional(piece),
            correction=optional(instance(Correction)),
        ),
    ),
    Record(
        "committee.block",
        Block,
        dict(
            positions=integers(None),
            is_field=flag,
            unit=number,
            views=instance(Views),
            panel=Field(instance(Ensemble), "ensemble"),
        ),
        take=_take_block,
    ),
    Record("committee.arrivals", RunOrder, dict(keys=integers("rows"), ranks=integers("rows"))),
    Record(
        "committee.trained",
        Committee,
        dict(
            features=instance(FeatureMap),
            targets=instance(Targets),
            blocks=list_of(instance(Block), "blocks"),
            arrivals=Field(instance(RunOrder), "run_order"),
            importances=floats("blocks"),
            shape=Field(optional(instance(ErrorShape)), default=None),
            gradient_warning=Field(optional(text), default=None),
            gradient_axes=Field(optional(floats(None, None)), default=None),
        ),
    ),
]
