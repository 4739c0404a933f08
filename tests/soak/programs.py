"""Which method meets which problem. Each row is one compilation."""

import jaxcvx as cx
from tests.soak import costs as c
from tests.soak import terms as t
from tests.soak.draws import Program

SINGLE, DOUBLE = "float32", "float64"

QUICK = [
    Program(None, c.squares, t.lasso, DOUBLE, intercept=True),
    Program(cx.Nesterov, c.logistic, t.net, SINGLE, intercept=True),
    Program(cx.LBFGS, c.own_squares, t.free, DOUBLE),
    Program(cx.Subgradient, c.max_affine, t.polytope, DOUBLE),
    Program(cx.Bundle, c.max_affine, t.free, SINGLE),
    Program(cx.InteriorPoint, c.linear, t.polyhedron, DOUBLE, most_steps=200),
    Program(cx.PDHG, c.quadratic, t.polyhedron, SINGLE),
]

PROGRAMS = [
    *QUICK,
    *(
        Program(None, cost, term, dtype, intercept=True, raw=True, sweep=term is t.net)
        for cost, term in [
            (c.squares, t.lasso),
            (c.squares, t.free),
            (c.logistic, t.net),
            (c.huber, t.ridge),
            (c.poisson, t.lasso),
        ]
        for dtype in (SINGLE, DOUBLE)
    ),
    Program(cx.Nesterov, c.squares, t.lasso, SINGLE, intercept=True, raw=True),
    Program(cx.LBFGS, c.squares, t.free, DOUBLE, intercept=True, raw=True),
    Program(None, c.squares, t.free, SINGLE),
    Program(None, c.squares, t.net, SINGLE, size=40),
    Program(None, c.logistic, t.lasso, SINGLE, intercept=True),
    Program(None, c.huber, t.groups, DOUBLE),
    Program(None, c.poisson, t.ridge, DOUBLE, intercept=True),
    Program(None, c.squares, t.lasso, DOUBLE, intercept=True, sweep=True),
    Program(None, c.squares, t.ridge, SINGLE, sweep=True),
    Program(None, c.logistic, t.net, DOUBLE, sweep=True, size=40),
    Program(None, c.quantile, t.lasso, DOUBLE, intercept=True),
    Program(None, c.linear, t.polyhedron, SINGLE),
    # Subgradient methods
    Program(cx.Subgradient, c.hinge, t.ridge, SINGLE),
    Program(cx.Subgradient, c.quantile, t.l2_ball, SINGLE),
    Program(cx.PrimalDualSubgradient, c.linear, t.polytope, SINGLE),
    Program(cx.PrimalDualSubgradient, c.quadratic, t.ellipsoid, DOUBLE),
    Program(cx.MirrorDescent, c.max_affine, t.simplex, SINGLE),
    Program(cx.AlternatingProjections, c.nothing, t.polyhedron, DOUBLE),
    Program(cx.SteepestDescent, c.max_affine, t.free, DOUBLE),
    Program(cx.EpsilonDescent, c.max_affine, t.free, SINGLE),
    Program(cx.EpsilonDescent, c.hinge, t.ridge, DOUBLE),
    # Gradient and incremental methods
    Program(cx.ProximalGradient, c.squares, t.lasso, SINGLE, intercept=True),
    Program(cx.ProximalGradient, c.own_squares, t.affine, DOUBLE),
    Program(cx.HeavyBall, c.quadratic, t.box, SINGLE),
    Program(cx.Nesterov, c.squares, t.lasso, SINGLE, sweep=True),
    Program(cx.Nesterov, c.quadratic, t.lasso, DOUBLE),
    Program(cx.Nesterov, c.own_squares, t.lasso, SINGLE),
    Program(cx.OGM, c.logistic, t.lasso, SINGLE, intercept=True),
    Program(cx.OGM, c.own_squares, t.box, DOUBLE),
    Program(cx.ITEM, c.squares, t.net, SINGLE),
    Program(cx.ITEM, c.poisson, t.ridge, DOUBLE),
    Program(cx.TripleMomentum, c.quadratic, t.box, SINGLE),
    Program(cx.Optax, c.squares, t.free, DOUBLE),
    Program(cx.Incremental, c.hinge, t.net, DOUBLE, intercept=True),
    Program(cx.IAG, c.huber, t.box, SINGLE),
    Program(cx.SAG, c.logistic, t.ridge, DOUBLE),
    Program(cx.SAGA, c.squares, t.groups, SINGLE, intercept=True),
    Program(cx.SVRG, c.logistic, t.l1_ball, DOUBLE),
    Program(cx.Katyusha, c.logistic, t.net, SINGLE),
    Program(cx.Katyusha, c.squares, t.box, DOUBLE, intercept=True),
    # Polyhedral methods
    Program(cx.CuttingPlane, c.max_affine, t.box, SINGLE),
    Program(cx.CuttingPlane, c.quantile, t.free, DOUBLE),
    Program(cx.Bundle, c.hinge, t.lasso, DOUBLE),
    Program(cx.Bundle, c.own_squares, t.free, DOUBLE),
    Program(cx.LevelBundle, c.max_affine, t.free, DOUBLE),
    Program(cx.LevelBundle, c.quadratic, t.box, SINGLE),
    Program(cx.SpectralBundle, c.max_eigenvalue, t.free, DOUBLE, most_steps=30),
    Program(cx.FrankWolfe, c.squares, t.l1_ball, SINGLE),
    Program(cx.FrankWolfe, c.quadratic, t.box, DOUBLE),
    Program(cx.SimplicialDecomposition, c.quadratic, t.simplex, SINGLE),
    Program(cx.SimplicialDecomposition, c.max_affine, t.box, DOUBLE, most_steps=30),
    Program(cx.PolyhedralApproximation, c.squares, t.box, DOUBLE, most_steps=50),
    Program(cx.PolyhedralApproximation, c.max_affine, t.lasso, SINGLE, most_steps=50),
    # Splitting, multiplier and interior-point methods
    Program(cx.ProximalPoint, c.squares, t.lasso, DOUBLE, most_steps=100),
    Program(cx.ADMM, c.linear, t.polyhedron, DOUBLE),
    Program(cx.ADMM, c.squares, t.polytope, SINGLE),
    Program(cx.PDHG, c.linear, t.polyhedron, DOUBLE),
    Program(cx.PDHG, c.hinge, t.net, DOUBLE, intercept=True),
    Program(cx.AugmentedLagrangian, c.quadratic, t.polyhedron, DOUBLE, most_steps=30),
    Program(cx.AugmentedLagrangian, c.linear, t.ellipsoid, SINGLE, most_steps=30),
    Program(cx.LagrangianMethod, c.quadratic, t.affine, SINGLE),
    Program(cx.SQP, c.own_squares, t.ellipsoid, DOUBLE, most_steps=50),
    Program(cx.InteriorPoint, c.squares, t.l2_ball, SINGLE, most_steps=200),
    Program(cx.InteriorPoint, c.quadratic, t.ellipsoid, DOUBLE, most_steps=200),
    # Curvature and coordinate methods
    Program(cx.ProximalNewton, c.huber, t.l2_ball, SINGLE, intercept=True),
    Program(cx.LBFGS, c.logistic, t.lasso, SINGLE),
    Program(cx.BFGS, c.quadratic, t.free, SINGLE),
    Program(cx.DFP, c.huber, t.free, DOUBLE, intercept=True),
    Program(cx.ConjugateGradient, c.quadratic, t.free, DOUBLE),
    Program(cx.ScaledGradient, c.poisson, t.box, SINGLE),
    Program(cx.Newton, c.poisson, t.lasso, DOUBLE, intercept=True),
    Program(cx.TrustRegion, c.own_squares, t.box, SINGLE),
    Program(cx.ManifoldSuboptimization, c.quadratic, t.polyhedron, DOUBLE),
    Program(cx.GaussNewton, c.residuals, t.free, SINGLE),
    Program(cx.IncrementalGaussNewton, c.residuals, t.free, DOUBLE),
    Program(cx.IncrementalNewton, c.squares, t.ridge, SINGLE),
    Program(cx.CoordinateDescent, c.squares, t.net, DOUBLE, intercept=True),
    Program(cx.Asynchronous, c.quadratic, t.net, SINGLE),
    Program(cx.NelderMead, c.squares, t.free, DOUBLE),
]
