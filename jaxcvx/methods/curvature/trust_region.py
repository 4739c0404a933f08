"""Newton's method in a trust region."""

from __future__ import annotations

from jaxcvx.methods.curvature.region import RegionMethod


class TrustRegion(RegionMethod):
    """x ← x + p, where p roughly minimises ⟨∇f(x), p⟩ + ⟨p, ∇²f(x)·p⟩/2 over ‖p‖ ≤ Δ.

    p comes from conjugate gradients on Hessian-vector products, cut off at the boundary and at
    negative curvature, so no matrix is formed. Δ starts at `radius`, by default max(‖x0‖, 1); it
    shrinks when f falls by less than a quarter of the prediction and grows beyond three quarters.
    `history.step_size` shows it. The rate is superlinear near a minimum with a positive definite
    Hessian. It takes `Box` and `L1` as `LBFGS` does. On a nonconvex function, `converged` means a
    stationary point.

    >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> cx.solve(rosenbrock, cx.TrustRegion(), [-1.2, 1.0]).x.round(4).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §1.4.2; Steihaug, The Conjugate Gradient Method and Trust Regions
    in Large Scale Optimization (1983).
    """

    whole_gradients = True
