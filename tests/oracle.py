"""Independent truth: condition the dense joint Gaussian of all states and observations."""

from types import SimpleNamespace

import mpmath
import torch
from torch.distributions import MultivariateNormal
from torch.utils import _pytree as pytree

from torchkf import Diagonal, LinearGaussianSSM, TimeVarying


def random_model(n=3, m=2, *, batch=(), steps=None, diagonal=False, controls=0):
    """A float64 model with offsets. With `steps`, all that can vary in time does."""
    time = () if steps is None else (steps,)

    def normal(*shape):
        return torch.randn(*batch, *shape, dtype=torch.float64)

    def covariance(size, *time):
        if diagonal:
            return Diagonal(normal(*time, size).square() + 0.3)
        root = normal(*time, size, size)
        return root @ root.mT / size + 0.3 * torch.eye(size, dtype=torch.float64)

    varying = {
        "transition_matrix": 0.8 * normal(*time, n, n) / n**0.5,
        "transition_offset": normal(*time, n),
        "transition_cov": covariance(n, *time),
        "emission_matrix": normal(*time, m, n),
        "emission_offset": normal(*time, m),
        "emission_cov": covariance(m, *time),
    }
    if controls:
        varying["control_matrix"] = normal(*time, n, controls)
    if steps is not None:
        varying = {name: TimeVarying(value) for name, value in varying.items()}
    return LinearGaussianSSM(initial_mean=normal(n), initial_cov=covariance(n), **varying)


def scalar_model(**changes):
    """Every matrix and covariance is 1, and the initial mean is 0. It takes the dtype of y."""
    ones = ("initial_cov", "transition_matrix", "transition_cov", "emission_matrix", "emission_cov")
    return LinearGaussianSSM(**{"initial_mean": 0.0, **dict.fromkeys(ones, 1.0), **changes})


def velocity_model(**changes):
    """A position, which is observed, and its velocity."""
    matrices = {"transition_matrix": [[1.0, 1.0], [0.0, 1.0]], "emission_matrix": [[1.0, 0.0]]}
    return scalar_model(**matrices | changes)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def random_observations(*shape, missing=0.3):
    y = torch.randn(*shape, dtype=torch.float64)
    return y.masked_fill(torch.rand(shape) < missing, torch.nan)


def _entry(model, name, batch_shape, index, t):
    value = getattr(model, name)
    if value is None:
        return None
    varying = isinstance(value, TimeVarying)
    value = value.values if varying else value
    value = torch.diag_embed(value.variances) if isinstance(value, Diagonal) else value
    rank = (1 if name.endswith(("mean", "offset")) else 2) + varying
    value = value.double().expand(*batch_shape, *value.shape[-rank:])[index]
    value = value[t] if varying else value
    return (value + value.T) / 2 if name.endswith("cov") else value


def joint(model, steps, controls=None, batch_shape=(), index=()):
    """The mean and covariance of (z[0], ..., z[T-1], y[0], ..., y[T-1]) for one sequence."""

    def at(name, t=0):
        return _entry(model, name, batch_shape, index, t)

    n, m = model.state_dim, model.obs_dim
    # Every variable is a linear map of independent noises, one for each state and observation.
    noises = torch.eye(steps * (n + m), dtype=torch.float64).split([n] * steps + [m] * steps)
    means, maps, covs = [at("initial_mean")], [noises[0]], [at("initial_cov")]
    for t in range(steps - 1):
        mean = at("transition_matrix", t) @ means[t]
        if model.transition_offset is not None:
            mean = mean + at("transition_offset", t)
        if controls is not None:
            mean = mean + at("control_matrix", t) @ controls[t].double()
        means.append(mean)
        maps.append(at("transition_matrix", t) @ maps[t] + noises[t + 1])
        covs.append(at("transition_cov", t))
    for t in range(steps):
        offset = 0 if model.emission_offset is None else at("emission_offset", t)
        means.append(at("emission_matrix", t) @ means[t] + offset)
        maps.append(at("emission_matrix", t) @ maps[t] + noises[steps + t])
        covs.append(at("emission_cov", t))
    matrix = torch.cat(maps)
    return torch.cat(means), matrix @ torch.block_diag(*covs) @ matrix.T


def _sequence(mean, cov, y, n):
    steps, m = y.shape
    size = steps * n
    values = y.flatten()

    def given_first(count):
        seen = (~values[: count * m].isnan()).nonzero().flatten()
        rows = size + seen
        state_mean, state_cov, density = mean[:size], cov[:size, :size], 0 * mean.sum()
        if len(seen):
            obs_cov, cross = cov[rows][:, rows], cov[rows, :size]
            gain = torch.linalg.solve(obs_cov, cross).T
            state_mean = state_mean + gain @ (values[seen] - mean[rows])
            state_cov = state_cov - gain @ cross
            normal = MultivariateNormal(mean[rows], obs_cov, validate_args=False)
            density = normal.log_prob(values[seen])
        return state_mean.view(steps, n), state_cov.reshape(steps, n, steps, n), density

    means, covs, densities = zip(*(given_first(count) for count in range(steps + 1)), strict=True)
    return {
        "filtered_mean": torch.stack([means[t + 1][t] for t in range(steps)]),
        "filtered_cov": torch.stack([covs[t + 1][t, :, t] for t in range(steps)]),
        "predicted_mean": torch.stack([means[t][t] for t in range(steps)]),
        "predicted_cov": torch.stack([covs[t][t, :, t] for t in range(steps)]),
        "step_log_likelihood": torch.stack(densities).diff(),
        "log_likelihood": densities[-1],
        "smoothed_mean": means[-1],
        "smoothed_cov": covs[-1].diagonal(0, 0, 2).movedim(-1, 0),
        "cross_cov": covs[-1].diagonal(-1, 0, 2).movedim(-1, 0),
        "posterior_cov": covs[-1],
    }


def dense(model, y, controls=None):
    """Exact, differentiable results in float64 for `y` with NaN in its gaps.

    `.filter` and `.smoother` map the fields of the library's results to their true values, and
    `.posterior_cov` is the covariance of all states given all data, `(..., T, n, T, n)`.
    """
    batch_shape = torch.broadcast_shapes(model.batch_shape, y.shape[:-2])
    y = y.double().expand(*batch_shape, *y.shape[-2:])
    rows = []
    for flat in range(batch_shape.numel()):
        index = tuple(int(i) for i in torch.unravel_index(torch.tensor(flat), batch_shape or (1,)))
        index = index if batch_shape else ()
        u = None if controls is None else controls.expand(*batch_shape, -1, -1)[index]
        mean, cov = joint(model, y.shape[-2], u, batch_shape, index)
        rows.append(_sequence(mean, cov, y[index], model.state_dim))
    out = {
        key: torch.stack([row[key] for row in rows]).reshape(batch_shape + rows[0][key].shape)
        for key in rows[0]
    }
    shared = ("log_likelihood", "predicted_mean", "predicted_cov", "step_log_likelihood")
    return SimpleNamespace(
        filter={"mean": out["filtered_mean"], "cov": out["filtered_cov"]}
        | {key: out[key] for key in shared},
        smoother={"mean": out["smoothed_mean"], "cov": out["smoothed_cov"]}
        | {key: out[key] for key in ("log_likelihood", "cross_cov")},
        log_likelihood=out["log_likelihood"],
        posterior_cov=out["posterior_cov"],
    )


@mpmath.workdps(80)
def many_digits(model, y):
    """The textbook smoother in 80 digits, for priors too vague for `dense`.

    It takes one sequence, whose steps are whole or missing, and a constant model without offsets.
    """
    names = ("transition_matrix", "transition_cov", "emission_matrix", "emission_cov")
    F, Q, H, R, m, P = (
        mpmath.matrix(_entry(model, name, (), (), 0).tolist())
        for name in (*names, "initial_mean", "initial_cov")
    )
    predicted, states, density = [], [], 0
    for row in y:
        predicted.append((m, P))
        if not row.isnan().any():
            S, e = H * P * H.T + R, mpmath.matrix(row.tolist()) - H * m
            m, P = m + P * H.T * S**-1 * e, P - P * H.T * S**-1 * H * P
            density -= ((e.T * S**-1 * e)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * S))) / 2
        states.append((m, P))
        m, P = F * m, F * P * F.T + Q
    for t in reversed(range(len(y) - 1)):
        (m, P), (m_next, P_next), (m_all, P_all) = states[t], predicted[t + 1], states[t + 1]
        G = P * F.T * P_next**-1
        states[t] = (m + G * (m_all - m_next), P + G * (P_all - P_next) * G.T)
    mean, cov = (double([[float(x) for x in s[part]] for s in states]) for part in (0, 1))
    cov = cov.unflatten(-1, (model.state_dim, -1))
    return {"mean": mean, "cov": cov, "log_likelihood": double(float(density))}


def assert_matches(result, truth, tolerance=1e-7):
    """Compare each field of a result with `dense(...).filter` or `.smoother`."""
    for name, expected in truth.items():
        torch.testing.assert_close(
            getattr(result, name).double(),
            expected,
            rtol=tolerance,
            atol=tolerance,
            msg=lambda text, name=name: f"{name}: {text}",
        )


def assert_gradients_match(result, truth, leaves, tolerance=1e-7):
    """Compare the gradients of a random loss on the fields that `truth` holds."""
    weights = [torch.randn_like(value) for value in truth.values()]
    actual, expected = (
        torch.autograd.grad(outputs, leaves, weights, retain_graph=True, materialize_grads=True)
        for outputs in ([getattr(result, name) for name in truth], list(truth.values()))
    )
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def differentiable(model):
    """Return a copy of a model whose tensors are leaves, and those tensors."""
    model = pytree.tree_map(lambda tensor: tensor.detach().clone().requires_grad_(), model)
    return model, pytree.tree_leaves(model)
