"""One evaluation far ahead, which tells whether φ falls without bound the way that x is going."""

import jax.numpy as jnp
from jax import Array

from jaxadareg._jax import tree
from jaxadareg._jax.tree import PyTree
from jaxadareg._solvers import phases
from jaxadareg._solvers.phases import Job, Phase, Proposal, Setup, Trial


def far_probe(earlier_x: PyTree) -> Phase:
    """The phase leaves its finding in `work.far_slope`."""
    stretch = 10 / tree.epsilon(earlier_x) ** 0.5

    def propose(setup: Setup, job: Job) -> Proposal:
        point, L = job.work.held, job.state.lipschitz
        travel = tree.sub(point.x, earlier_x)
        unit = tree.as_unit(point.size)
        share = jnp.sqrt(*tree.sums(*setup.metric.products(unit, (travel, travel))))
        source = tree.add_scaled(point.x, jnp.where(share > 0, stretch / share, 0), travel)
        # The step is long enough for the subgradient of Ψ to survive rounding.
        return Proposal(source, 100 / stretch * L, L)

    def digest(setup: Setup, job: Job, trial: Trial) -> Job:
        length, held = trial.s_norm, job.work.held
        along: Array = (trial.slope_s + trial.sy + trial.subgrad_s) / length
        is_far = trial.point.is_finite & (trial.unit * length >= stretch * held.size / 2)
        slope = jnp.where(is_far, trial.lipschitz * trial.unit * along, 0)
        return job.going_on(phase=phases.READY, far_slope=slope)

    return Phase(phases.FAR, propose, digest)
