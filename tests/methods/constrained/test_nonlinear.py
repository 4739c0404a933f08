"""Multiplier, barrier and proximal methods: their theorems, and problems with known solutions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

slow = pytest.mark.slow


def iterates(problem, method, x0, steps, read=lambda state: state.x):
    """`read` of the states after 1 to `steps` steps."""

    def advance(state, _):
        state = method.step(problem, state)
        return state, read(state)

    run = jax.jit(lambda x0: jax.lax.scan(advance, method.init(problem, x0), length=steps)[1])
    return jax.device_get(run(np.asarray(x0, float)))


def cases(**methods):
    return pytest.mark.parametrize("method", methods.values(), ids=methods)


@slow
@cases(
    SQP=cx.SQP(),
    multipliers=cx.AugmentedLagrangian(),
    exponential=cx.AugmentedLagrangian(kind="exponential"),
    second_order=cx.AugmentedLagrangian(cx.Newton(), update="second-order"),
    first_order=cx.LagrangianMethod(),
)
def test_hock_and_schittkowski_71_has_its_published_point_and_multipliers(method):
    problem = cx.Autodiff(lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]) + cx.Box(1, 5)
    problem += cx.Inequality(lambda x: 25 - jnp.prod(x)) + cx.Equality(lambda x: x @ x - 40)
    local = method.name == "LagrangianMethod"  # from the published start it stalls
    if local:
        method = cx.LagrangianMethod(penalty=1.0, dual=([0.0] * 4, [0.5], [0.1]))
    start = [1.0, 4.7, 3.8, 1.4] if local else [1.0, 5.0, 5.0, 1.0]
    sol = cx.solve(problem, method, start, max_steps=100_000 if local else None)
    assert sol.converged and not sol.certified
    assert_allclose(sol.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-4)
    assert_allclose(
        np.concatenate(sol.dual), [-1.0878712, 0, 0, 0, 0.5522937, 0.1614686], atol=1e-4
    )


@slow
@cases(barrier=cx.InteriorPoint(), multipliers=cx.AugmentedLagrangian(), SQP=cx.SQP())
def test_a_fit_inside_ellipsoids_reaches_the_optimum_of_cvxpy_or_is_infeasible(method):
    X, B, x = normal(0, 500, 60), normal(1, 10, 20, 60) / 4, cp.Variable(60)
    y, centres = np.sign(X @ normal(2, 60) + normal(3, 500)), normal(4, 10, 20) / 10

    def solve(radius):
        inside = cx.Inequality(lambda x: jnp.sum((B @ x - centres) ** 2, 1) - radius, convex=True)
        return cx.solve(cx.Logistic(X, y) + inside + cx.Box(-0.1, 1), method)

    sols = jax.device_get(jax.jit(lambda r: jax.lax.map(solve, r))(np.array([1.0, 1e-3])))
    cost = cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / 500
    inside = [
        cp.sum_squares(rows @ x - centre) <= 1 for rows, centre in zip(B, centres, strict=True)
    ]
    optimum = cp.Problem(cp.Minimize(cost), [*inside, x >= -0.1, x <= 1]).solve(cp.CLARABEL)
    assert sols.converged[0] and sols.value[0] == pytest.approx(optimum, rel=3e-6)
    assert sols.lower_bound[0] <= optimum * (1 + 1e-7)
    assert_allclose(sols.dual[0][0], np.ravel([c.dual_value for c in inside]), atol=1e-4)
    # The subproblems of SQP are elastic, so its multipliers are capped and form no ray.
    assert sols.status[1] == cx.Status.INFEASIBLE


# Bertsekas's example: the least ½‖x‖² with x₀ = 1 has the multiplier −1.
NEAREST = cx.SquaredL2(1.0) + cx.Hyperplane([1.0, 0.0], 1.0)


def multipliers(steps, **options):
    method = cx.AugmentedLagrangian(cx.ProximalGradient(), penalty=3.0, **options)
    return iterates(NEAREST, method, [0, 1], steps, lambda state: (state.centre[0], state.x[0]))


def test_a_multiplier_update_divides_the_error_by_one_plus_the_penalty():
    assert_allclose(multipliers(5, growth=1)[0] + 1, 4.0 ** -np.arange(1, 6), rtol=1e-2)


@slow
def test_a_second_order_update_is_exact_on_a_quadratic_program():
    assert_allclose(multipliers(1, growth=1, update="second-order")[0], [-1], rtol=1e-12)


@slow
def test_the_penalty_method_misses_by_one_over_one_plus_the_penalty():
    centres, x = multipliers(3, growth=2, update="none")
    assert not centres.any()
    assert_allclose(1 - x, 1 / (1 + np.array([3, 6, 12])), rtol=1e-2)


@slow
def test_the_incremental_form_solves_a_separable_program():
    A, b, c = normal(0, 4, 24), normal(1, 4), normal(2, 24)
    problem = cx.SquaredL2(1.0) + cx.Linear(-c) + cx.Box(b, b) @ A
    sol = cx.solve(problem, cx.AugmentedLagrangian(blocks=6))
    y = np.linalg.solve(A @ A.T, A @ c - b)
    assert sol.converged
    assert_allclose(np.append(sol.x, sol.dual[0]), np.append(c - y @ A, y), atol=5e-3)


CIRCLE = cx.Linear([3.0, 4.0]) + cx.Equality(lambda x: x @ x - 25)


@slow
def test_newtons_method_on_the_lagrangian_converges_quadratically():
    x = iterates(CIRCLE, cx.SQP(line_search=False, dual=([0.4],)), [-4, -2], 5)
    errors = np.linalg.norm(x - [-3, -4], axis=1)
    assert errors[0] > 0.1 and np.all(errors[1:] <= 2 * errors[:-1] ** 2 + 1e-9)
    assert errors[-1] <= 1e-9


def test_the_exact_penalty_is_stationary_at_the_solution_for_any_penalty():
    def derivatives(penalty):
        f, x = cx.ExactPenalty(CIRCLE, penalty), jnp.array([-3.0, -4.0])
        return f(x), jax.grad(f)(x), jnp.linalg.eigvalsh(jax.hessian(f)(x))[0]

    values, gradients, least = jax.jit(jax.vmap(derivatives))(np.array([1e-3, 1.0]))
    assert_allclose(values, -25)
    assert_allclose(gradients, 0, atol=1e-12)
    assert least[0] < 0 < least[1]


@pytest.mark.parametrize("step_size", [0.05, pytest.param(5.0, marks=slow)])
def test_proximal_point_meets_its_bound(step_size):
    X, y = normal(0, 20, 40), normal(1, 20)
    best = np.linalg.pinv(X) @ y
    x = iterates(cx.LeastSquares(X, y), cx.ProximalPoint(step_size), np.zeros(40), 30)
    values = np.mean((x @ X.T - y) ** 2, axis=1) / 2
    assert np.all(values <= best @ best / (2 * step_size * np.arange(1, 31)))
    first = np.linalg.solve(X.T @ X / 20 + np.eye(40) / step_size, X.T @ y / 20)
    assert_allclose(x[0], first, atol=2e-3 * abs(first).max())


def test_proximal_point_ends_on_a_polyhedral_problem_in_finitely_many_steps():
    x = iterates(cx.L1(1.0) + cx.Box(-1, 5), cx.ProximalPoint(0.75), [2, -1], 4)
    assert x.tolist() == [[1.25, -0.25], [0.5, 0], [0, 0], [0, 0]]


def test_entropic_steps_meet_their_bound_on_the_simplex():
    X = normal(0, 30, 50)
    y = X[:, :2] @ [0.5, 0.5]
    method = cx.ProximalPoint(2.0, distance="entropy")
    x = iterates(cx.LeastSquares(X, y) + cx.Simplex(), method, np.full(50, 0.02), 40)
    values = np.mean((x @ X.T - y) ** 2, axis=1) / 2
    assert np.all(values <= np.log(25) / (2 * np.arange(1, 41))) and np.all(np.diff(values) < 0)
    assert x.min() > 0 and abs(x.sum(axis=1) - 1).max() < 1e-12


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cx.ADMM(relaxation=2), "relaxation must be positive and below 2"),
        (lambda: cx.ADMM(blocks=2), 'blocks needs form="consensus"'),
        (lambda: cx.AugmentedLagrangian(cx.LBFGS), "inner must be a cx.Method"),
        (lambda: cx.AugmentedLagrangian(growth=0.5), "growth must be at least 1"),
        (lambda: cx.solve(CIRCLE, cx.PDHG()), "nonlinear constraint. Methods that fit: .*SQP"),
        (lambda: cx.solve(NEAREST, cx.PDHG(dual=([1, 2],))), "one entry for each constraint"),
        (lambda: cx.ExactPenalty(cx.L1(1.0)), "L1 is neither smooth nor an equality"),
    ],
)
def test_a_bad_argument_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
