"""optax in both directions, against plain optax loops and against `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

X, y = normal(0, 20, 6), normal(1, 20)
LOSS = cx.LeastSquares(X, y)
RIDGE = LOSS + cx.SquaredL2(0.1)
OPTIMUM = np.linalg.solve(X.T @ X / 20 + 0.1 * np.eye(6), X.T @ y / 20)


def train(optimizer, f, x, steps, **extras):
    """The parameters after each step of the loop that a user of optax writes."""

    def step(carry, _):
        x, state = carry
        value, gradient = jax.value_and_grad(lambda x: f(x))(x)
        updates, state = optimizer.update(gradient, state, x, **dict.fromkeys(extras, value))
        x = optax.apply_updates(x, updates)
        return (x, state), x

    with jax.numpy_dtype_promotion("standard"):
        return jax.jit(lambda x: jax.lax.scan(step, (x, optimizer.init(x)), length=steps))(x)


def iterates(problem, method, x, steps):
    def step(state, _):
        state = method.step(problem, state)
        return state, state.x

    return jax.jit(lambda x: jax.lax.scan(step, method.init(problem, x), length=steps)[1])(x)


def test_a_swept_learning_rate_takes_the_steps_of_optax():
    rates = [0.01, 0.1]
    sols = cx.sweep(
        lambda rate: (RIDGE, cx.Optax(optax.adam(rate))),
        {"rate": rates},
        tol=0,
        max_steps=20,
        history=True,
    )
    for rate, values in zip(rates, sols.history.value, strict=True):
        xs = np.asarray(train(optax.adam(rate), RIDGE, jnp.zeros(6), 20)[1])
        wanted = np.mean((xs @ X.T - y) ** 2, axis=1) / 2 + 0.05 * np.sum(xs**2, axis=1)
        assert_allclose(values[1:], wanted, rtol=1e-10)


def test_injected_hyperparameters_change_without_compiling(compilations):
    for rate in 0.3, 0.5:
        compilations.clear()
        sol = cx.solve(
            RIDGE, cx.Optax(optax.inject_hyperparams(optax.sgd)(rate)), tol=0, max_steps=1
        )
        assert_allclose(np.asarray(sol.x), rate * X.T @ y / 20, rtol=1e-12)
    assert not compilations


def test_lbfgs_is_certified_counts_its_trials_and_compiles_once(compilations):
    for _ in range(2):
        compilations.clear()
        sol = cx.solve(RIDGE, cx.Optax(optax.lbfgs()), tol=1e-12)
    assert not compilations
    assert sol.certified and sol.steps <= 50 and sol.evaluations > 2 * sol.steps
    assert_allclose(sol.x, OPTIMUM, atol=1e-5)


@pytest.mark.slow
def test_a_line_search_sweeps_through_injected_hyperparameters_in_float32():
    problem = cx.Logistic(np.float32(X), y > 0) + cx.SquaredL2(0.1)
    lbfgs = optax.inject_hyperparams(optax.lbfgs, static_args=("memory_size", "scale_init_precond"))
    sols = cx.sweep(lambda r: (problem, cx.Optax(lbfgs(r))), {"r": np.float32([0.5, 1.0])})
    assert sols.certified.all() and sols.x.dtype == np.float32
    with pytest.raises(TypeError, match="inject_hyperparams"):
        cx.sweep(lambda r: (problem, cx.Optax(optax.lbfgs(r))), {"r": [0.5, 1.0]})


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.cosine_decay_schedule(0.1, 10)),
        optax.adafactor(0.1),
        optax.polyak_sgd(),
        optax.noisy_sgd(0.1, key=0),
        optax.MultiSteps(optax.rmsprop(0.1), 2),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
    ],
)
def test_any_optimiser_keeps_the_types_of_its_state(optimizer):
    problem, x = cx.LeastSquares(np.float32(X), np.float32(y)), jnp.zeros(6, "float32")
    sol = jax.eval_shape(lambda: cx.solve(problem, cx.Optax(optimizer), x))
    assert (sol.x.shape, sol.x.dtype) == (x.shape, x.dtype)


def test_an_uncalled_optimiser_is_named():
    with pytest.raises(TypeError, match="the function adam; call it"):
        cx.Optax(optax.adam)


@pytest.mark.parametrize(
    ("method", "penalty"),
    [
        (cx.ProximalGradient(optax.linear_schedule(0.4, 0.1, 10)), cx.L1(0.1)),
        (cx.HeavyBall(0.2, 0.6), cx.Box(0.0, 0.3)),
        (cx.Subgradient(), cx.L1(0.1) + cx.L2Ball(1.0)),
        (cx.Subgradient(cx.steps.Polyak(0.3)), None),
        (cx.MirrorDescent(0.5), cx.Simplex()),
        (cx.FrankWolfe("classic"), cx.L1Ball(1.5)),
    ],
    ids=lambda item: getattr(item, "name", None),
)
def test_a_transformation_takes_the_steps_of_its_method(method, penalty):
    x, problem = jnp.full(6, 1 / 6), LOSS if penalty is None else LOSS + penalty
    extras = {"value": True} if penalty is None else {}
    _, xs = train(cx.to_optax(method, penalty), LOSS, x, 12, **extras)
    assert_allclose(xs, iterates(problem, method, x, 12), atol=1e-12)


def test_nesterovs_iterate_is_in_the_state_and_has_exact_zeros():
    method, x = cx.Nesterov(0.3), jnp.zeros(6)
    (_, state), _ = train(cx.to_optax(method, cx.L1(0.1)), LOSS, x, 12)
    assert_allclose(state.inner.x, iterates(LOSS + cx.L1(0.1), method, x, 12)[-1], atol=1e-12)
    assert (state.inner.x == 0).any()


def test_a_chain_acts_before_and_after_it_on_a_pytree():
    def chain(middle):
        return optax.chain(optax.clip_by_global_norm(0.1), middle, optax.scale(0.5))

    params = {"w": jnp.ones(6, "float32"), "b": jnp.float32(0)}

    def loss(p):
        return jnp.mean((np.float32(X) @ p["w"] + p["b"]) ** 2)

    ours, theirs = (
        train(chain(middle), loss, params, 5)[0][0]
        for middle in (cx.to_optax(cx.ProximalGradient(0.3)), optax.sgd(0.3))
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, strict=True), ours, theirs)


def test_what_gradients_alone_cannot_do_is_refused():
    x = jnp.zeros(6)
    with pytest.raises(TypeError, match="Newton needs more than one gradient"):
        cx.to_optax(cx.Newton())
    with pytest.raises(TypeError, match="search for its step size"):
        jax.eval_shape(cx.to_optax(cx.Nesterov()).init, x)
    polyak = cx.to_optax(cx.Subgradient(cx.steps.Polyak(0.0)))
    with pytest.raises(ValueError, match="value=loss"):
        jax.eval_shape(lambda x: polyak.update(x, polyak.init(x), x), x)
    with pytest.raises(ValueError, match="needs the parameters"):
        jax.eval_shape(lambda x: polyak.update(x, polyak.init(x)), x)
