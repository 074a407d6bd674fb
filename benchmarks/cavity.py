"""Creeping flow of an Oldroyd-B fluid in a lid-driven cavity, on one rank.

The set-up is that of Fattal and Kupferman (2005): half of the viscosity is the polymer's, and the
lid starts smoothly and rests at its ends. The flow has Taylor–Hood elements. The conformation, or
its logarithm, is P1 with streamline diffusion, and is stretched explicitly.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from fpcontrol.systems import TensorStep
from gallery_problems import Expr
from support.linear import direct_problem

WAYS = "none", "clip", "step", "logarithm"
_FLOOR = 1e-6
_DT = 0.01
_END = 10.0
# The streamline diffusion over the usual one. With less, the logarithm blows up on this mesh too.
_UPWINDING = 8.0
_IDENTITY = ufl.Identity(2)
_DX = ufl.dx(degree=4)


def _half_gap(tensor: Expr) -> Expr:
    """Half the difference of the eigenvalues of a symmetric tensor."""
    deviator = ufl.dev(tensor)
    return ufl.sqrt(deviator[0, 0] ** 2 + deviator[0, 1] ** 2 + 1e-12)


def _exponential(tensor: Expr) -> Expr:
    gap = _half_gap(tensor)
    rotation = ufl.cosh(gap) * _IDENTITY + ufl.sinh(gap) / gap * ufl.dev(tensor)
    return ufl.exp(ufl.tr(tensor) / 2) * rotation


def _stretching_of_logarithm(logarithm: Expr, gradient: Expr) -> Expr:
    """The rate at which a flow changes the logarithm of the conformation."""
    strain = ufl.sym(gradient)
    spin = ufl.skew(gradient)
    gap = _half_gap(logarithm)
    axis = ufl.dev(logarithm) / gap
    across = ufl.dev(strain) - ufl.inner(strain, axis) / 2 * axis
    turning = spin * logarithm - logarithm * spin
    return turning + 2 * strain + 2 * (gap / ufl.tanh(gap) - 1) * across


def _graded_square(cells: int) -> mesh.Mesh:
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    x, y, _ = domain.geometry.x.T
    x -= np.sin(2 * np.pi * x) / (4 * np.pi)
    y[:] = 0.15 * y + 0.85 * np.sin(np.pi * y / 2)
    domain.topology.create_connectivity(1, 2)
    return domain


def _clip_eigenvalues(tensor: fem.Function) -> None:
    rows = tensor.x.array.reshape(-1, 3)
    values, vectors = np.linalg.eigh(rows[:, [0, 1, 1, 2]].reshape(-1, 2, 2))
    clipped = (vectors * values.clip(min=_FLOOR)[:, None]) @ vectors.transpose(0, 2, 1)
    rows[:] = clipped.reshape(-1, 4)[:, [0, 1, 3]]


def _stokes(state: fem.Function, lid: fem.Function, stress: Expr) -> LinearProblem:
    W = state.function_space
    walls = mesh.exterior_facet_indices(W.mesh.topology)
    on_walls = fem.locate_dofs_topological((W.sub(0), lid.function_space), 1, walls)
    corner = mesh.locate_entities(W.mesh, 0, lambda x: x[0] + x[1] < 1e-9)
    W.mesh.topology.create_connectivity(0, 2)
    pinned = fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(1), 0, corner), W.sub(1))
    u, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    residual = ufl.inner(ufl.grad(u) / 2 + stress, ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    problem = direct_problem(
        residual * _DX, state, [fem.dirichletbc(lid, on_walls, W.sub(0)), pinned]
    )
    # The matrix never changes.
    problem.solver.getPC().setReusePreconditioner(True)
    return problem


def _strength_of_vortex(velocity: Expr, domain: mesh.Mesh) -> float:
    """The largest size of the stream function."""
    V = fem.functionspace(domain, ("Lagrange", 2))
    stream = fem.Function(V)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    w = ufl.TestFunction(V)
    residual = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(w)) - ufl.curl(velocity) * w
    direct_problem(residual * _DX, stream, [fem.dirichletbc(0.0, walls, V)]).solve()
    return float(np.abs(stream.x.array).max())


def drive(way: str, weissenberg: float) -> list[object]:
    """Return the strength of the vortex, and the step's largest violation and moved share."""
    domain = _graded_square(24)
    of_velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    of_pressure = basix.ufl.element("Lagrange", "triangle", 1)
    of_tensor = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    W = fem.functionspace(domain, basix.ufl.mixed_element([of_velocity, of_pressure]))
    S = fem.functionspace(domain, of_tensor)
    state = fem.Function(W)
    tensor = fem.Function(S)
    old = fem.Function(S)
    lid = fem.Function(W.sub(0).collapse()[0])
    lid.interpolate(lambda x: ((x[1] > 1 - 1e-9) * (4 * x[0] * (1 - x[0])) ** 2, 0 * x[0]))
    full_speed = lid.x.array.copy()
    relaxation = fem.Constant(domain, weissenberg)

    velocity = ufl.split(state)[0]
    gradient = ufl.grad(velocity)
    new = ufl.TrialFunction(S)
    test = ufl.TestFunction(S)
    if way == "logarithm":
        conformation = _exponential(tensor)
        rate = _stretching_of_logarithm(old, gradient)
        rate += (_exponential(-old) - _IDENTITY) / relaxation
    else:
        conformation = tensor
        rate = gradient * old + old * gradient.T - (new - _IDENTITY) / relaxation
        tensor.x.array.reshape(-1, 3)[:] = 1, 0, 1
    flow = _stokes(state, lid, (conformation - _IDENTITY) / (2 * relaxation))
    crossing = ufl.dot(velocity, velocity) / ufl.MinCellEdgeLength(domain) ** 2
    delay = _UPWINDING / (2 * ufl.sqrt(1 / _DT**2 + crossing))
    residual = (new - old) / _DT + ufl.dot(ufl.grad(new), velocity) - rate
    upwinded = test + delay * ufl.dot(ufl.grad(test), velocity)
    polymer = direct_problem(ufl.inner(residual, upwinded) * _DX, tensor)
    step = TensorStep(S, (_FLOOR, None))

    for time in _DT * np.arange(1, round(_END / _DT) + 1):
        lid.x.array[:] = full_speed * (1 + np.tanh(8 * (time - 0.5))) / 2
        flow.solve()
        old.x.array[:] = tensor.x.array
        polymer.solve()
        if not max(np.abs(tensor.x.array).max(), np.abs(state.x.array).max()) < 1e7:
            return ["blows up", "", ""]
        if way == "clip":
            _clip_eigenvalues(tensor)
        elif way == "step":
            step.apply(tensor)
    figures = [step.ledger.max_violation, step.ledger.moved_share] if way == "step" else ["", ""]
    return [_strength_of_vortex(velocity, domain), *figures]
