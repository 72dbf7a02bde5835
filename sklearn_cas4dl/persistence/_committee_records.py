"""How a committee's training state is stored. A new kind of member needs only a new record."""

import numpy as np

from ..committee._arrivals import Arrivals
from ..committee._bars import ErrorBars
from ..committee._block import Block
from ..committee._committee import Committee
from ..committee._correction import Correction
from ..committee._features import Features
from ..committee._inputs import Inputs
from ..committee._member import Member, Tests
from ..committee._modal import Modal
from ..committee._panel import Panel
from ..committee._targets import Targets
from ..committee._views import Views
from ..committee.members import (
    Aligned,
    Kernel,
    LearnedKernel,
    Model,
    Modes,
    Network,
    Process,
    SparsePolynomial,
)
from ..committee.members._aligned import Frame
from ..committee.members._kriging import Kriging
from ..committee.members._network import Weights
from ..committee.members._polynomial import Expansion
from ..storage import (
    Field,
    Record,
    choice,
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
from ..surrogate import KernelExpansion, Piece, Polynomial, Scaling

piece, scaling = instance(Piece), instance(Scaling)
kriging, vector = optional(instance(Kriging)), floats(None)

_MODELS = [
    Record(
        "member.kernel",
        Kernel,
        dict(profile=choice("gaussian", "matern"), product=flag, warped=flag),
    ),
    Record(
        "member.kriging",
        Kriging,
        dict(
            embedding=piece,
            expansion=instance(KernelExpansion),
            center=vector,
            nugget=number,
            weights=vector,
        ),
    ),
    Record(
        "member.process",
        Process,
        dict(kernel=instance(Kernel), theta=optional(vector), kriging=kriging),
    ),
    Record(
        "member.learned",
        LearnedKernel,
        dict(seed=integer, theta=optional(vector), kriging=kriging, recombination=optional(piece)),
    ),
    Record(
        "member.network.weights",
        Weights,
        dict(
            layers=list_of(floats(None, None)),
            priors=optional(vector),
            inputs=scaling,
            outputs=scaling,
            X=floats("rows", None),
            weights=floats("rows"),
        ),
    ),
    Record(
        "member.network",
        Network,
        dict(activation=text, seed=integer, noise=number, state=optional(instance(Weights))),
    ),
    Record(
        "member.polynomial.expansion",
        Expansion,
        dict(
            to_box=piece,
            polynomial=instance(Polynomial),
            outputs=scaling,
            noise=number,
            X=floats("rows", None),
            weights=floats("rows"),
        ),
    ),
    Record("member.polynomial", SparsePolynomial, dict(state=optional(instance(Expansion)))),
    Record(
        "member.aligned.frame",
        Frame,
        dict(
            grid=floats("grid"),
            placement=piece,
            shape_scale=floats("grid"),
            amount_scale=number,
            shares=floats(2),
        ),
    ),
    Record(
        "member.aligned",
        Aligned,
        dict(
            shape=instance(LearnedKernel),
            amounts=list_of(instance(Model)),
            frame=optional(instance(Frame)),
        ),
    ),
    Record(
        "member.modes",
        Modes,
        dict(
            center=floats("outputs"),
            shapes=floats("modes", "outputs"),
            duals=floats("outputs", "modes"),
            sizes=floats("modes"),
        ),
    ),
    Record(
        "member.modal",
        Modal,
        dict(
            modes=optional(instance(Modes)), panels=list_of(instance(Panel)), missed_variance=vector
        ),
        rebuilt=("staff",),
    ),
]

_PANELS = [
    Record(
        "committee.correction",
        Correction,
        dict(inputs=piece, values=piece, stds=piece, subtracts=flag, factor=number),
    ),
    Record(
        "committee.tests",
        Tests,
        dict(
            keys=integers("rows"),
            errors=floats("rows", "outputs"),
            expected=floats("rows", "outputs"),
        ),
    ),
    Record(
        "committee.member",
        Member,
        dict(
            name=text,
            model=instance(Model),
            view=piece,
            sign=choice(-1.0, 0.0, 1.0),
            correction=optional(instance(Correction)),
            tests=optional(instance(Tests)),
            left_out=optional(floats("rows", None)),
            left_out_variance=optional(floats("rows")),
            scale=vector,
            total_scale=number,
            ceiling=number,
            typical_square=number,
            claimed=number,
        ),
    ),
    Record(
        "committee.bars",
        ErrorBars,
        dict(shares=vector, disagreement=number, floor=vector, profile=optional(piece)),
    ),
    Record(
        "committee.panel",
        Panel,
        dict(
            members=list_of(instance(Member), "members"),
            weights=floats("members"),
            bars=optional(instance(ErrorBars)),
            squared_errors=vector,
            squared_error=number,
            n_points=integer,
            dissent_scales=Field(vector, default=np.empty(0)),
        ),
    ),
]

RECORDS = [
    *_MODELS,
    *_PANELS,
    Record(
        "committee.features",
        Features,
        dict(unscaled=piece, scaling=scaling, logged=integers("logged"), limits=floats("logged")),
    ),
    Record(
        "committee.pool",
        Inputs,
        dict(
            features=instance(Features),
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
        ),
    ),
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
            panel=instance(Panel),
        ),
    ),
    Record("committee.arrivals", Arrivals, dict(keys=integers("rows"), ranks=integers("rows"))),
    Record(
        "committee.trained",
        Committee,
        dict(
            features=instance(Features),
            targets=instance(Targets),
            blocks=list_of(instance(Block), "blocks"),
            arrivals=instance(Arrivals),
            importances=floats("blocks"),
        ),
    ),
]
