"""The settings of a run whose loss need not be convex, where no curvature bound can be had."""

from collections.abc import Mapping

from tierfed.spec import Spec

LEARNING_RATE = 0.05
# The share of the way back to its parent's model that a σ pulls a child, over all the child's
# steps between two exchanges. Much less, and the multipliers swing; much more, and little moves.
_EDGE_PULL = 0.5
_CLIENT_PULL = 1.0


def with_defaults(spec: Spec, own: Mapping[str, float]) -> Spec:
    """The spec outranks the model's `own` settings, and those outrank these."""
    spec = spec.filled(**own).filled(
        rounds=100,
        iterations=2,
        local_steps=8,
        iterations_growth=0.0,
        batch_size=64,
        learning_rate=LEARNING_RATE,
        tolerance=0.0,
    )
    assert spec.learning_rate and spec.local_steps and spec.iterations
    reach = spec.learning_rate * spec.local_steps
    return spec.filled(
        # The paper's σ is the same for all children, which overwhelms one with few rows.
        adaptive=spec.sigma_edge is None and spec.sigma_client is None,
        sigma_edge=short(_EDGE_PULL / (reach * spec.iterations)),
        sigma_client=short(_CLIENT_PULL / reach),
    )


def short(value: float) -> float:
    """Easy to read and retype, and within what a spec accepts."""
    return min(max(float(f"{value:.2g}"), 1e-30), 1e30)
