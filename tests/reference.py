"""The optimum from an outside QP solver, on gathered data. Nothing here imports fpcontrol."""

from mpi4py import MPI

import basix
import numpy as np
import piqp
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix


def gather(u):
    V = u.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(V.mesh.comm.allgather(u.x.array[:owned]))


def coordinates(V):
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    return np.concatenate(V.mesh.comm.allgather(owned)).T


def integral(expression, domain):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(domain))))


def gather_rows(matrix):
    """All of a PETSc matrix on every rank. It destroys the original."""
    indptr, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, indptr), shape=(len(indptr) - 1, matrix.size[1]))
    gathered = sparse.vstack(matrix.comm.tompi4py().allgather(rows)).tocsr()
    matrix.destroy()
    return gathered


def gather_matrix(form):
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return gather_rows(matrix)


def mass_matrix(V, weight=1, dx=ufl.dx):
    return gather_matrix(weight * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx)


def facet_matrix(V):
    """The matrix of the graph of cells, for DG0 on a mesh with ghost cells."""
    domain = V.mesh
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    volume = ufl.CellVolume(domain)
    dim = domain.topology.dim
    area = ufl.FacetArea(domain)("+") if dim > 1 else 1
    link = volume("+") * volume("-") / (2 * (dim + 1) * ufl.avg(volume) * area)
    return gather_matrix(u * w * ufl.dx - link * ufl.jump(u) * ufl.jump(w) * ufl.dS)


def cell_of_each_dof(V, means):
    """For each global dof of a DG space, that of the DG0 space on its cell."""
    number = fem.Function(means)
    at_dofs = fem.Function(V)
    first, last = means.dofmap.index_map.local_range
    number.x.array[: last - first] = np.arange(first, last)
    at_dofs.x.array[V.dofmap.list] = number.x.array[means.dofmap.list]
    return gather(at_dofs).astype(int)


def bernstein_to_dofs(V):
    """For DG on simplices, the matrix from Basix's own Bernstein coefficients to the dofs."""
    element = V.ufl_element().basix_element
    bernstein = basix.create_element(
        basix.ElementFamily.P, element.cell_type, element.degree, basix.LagrangeVariant.bernstein
    )
    cells = sparse.eye_array(V.dofmap.index_map.size_global // element.dim)
    return sparse.kron(cells, bernstein.tabulate(0, element.points)[0, :, :, 0], format="csr")


def laplacian(M):
    return sparse.diags_array(M.sum(axis=1)) - M


def local_range(M, values):
    neighbours = values[M.indices]
    return (op.reduceat(neighbours, M.indptr[:-1]) for op in (np.minimum, np.maximum))


def solve_qp(hessian, linear, equations, lower, upper):
    """Minimize ½ zᵀHz + cᵀz with equations @ z = 0 and a box."""
    fixed = np.flatnonzero(lower == upper)
    equations = sparse.vstack([equations, sparse.eye_array(len(lower)).tocsr()[fixed]])
    rhs = np.concatenate([np.zeros(equations.shape[0] - len(fixed)), lower[fixed]])
    lower, upper = np.where(lower == upper, -np.inf, lower), np.where(lower == upper, np.inf, upper)
    solver = piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, 1e-14)
    solver.settings.max_iter = 80
    solver.setup(
        sparse.csc_matrix(hessian), linear, sparse.csc_matrix(equations), rhs, x_l=lower, x_u=upper
    )
    # The tolerances are below round-off, so the solver may use up its iterations at the optimum.
    assert solver.solve() in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED)
    assert np.abs(equations @ solver.result.x - rhs).max() < 1e-9
    return np.array(solver.result.x)


def optimum(M, target, lower, upper, norm=None, offset=None):
    """Minimize ½ pᵀAp + offsetᵀAp with m (u − t) = L p and u within bounds; A = L by default."""
    n = len(target)
    m = M.sum(axis=1)
    L = laplacian(M)
    unit = m.mean()
    lower, upper = (np.broadcast_to(bound, n) - target for bound in (lower, upper))
    scale = max(lower.max(), -upper.min())
    A = (L if norm is None else norm) / unit
    linear = np.zeros(2 * n)
    if offset is not None:
        linear[:n] = A @ offset / scale
    z = solve_qp(
        sparse.block_diag([A, sparse.csr_array((n, n))]),
        linear,
        sparse.hstack([sparse.diags_array(1 / m) @ L, -sparse.eye_array(n)]),
        np.concatenate([np.full(n, -np.inf), lower / scale]),
        np.concatenate([np.full(n, np.inf), upper / scale]),
    )
    return target + scale * z[n:]


def dense_optimum(M, target, lower, upper):
    """`optimum` on one small piece, in the primal form, whose equations are never redundant."""
    m = M.sum(axis=1) / M.sum(axis=1).mean()
    hessian = m[:, None] * np.linalg.pinv(laplacian(M).toarray() / M.sum(axis=1).mean(), 1e-10) * m
    box = (np.broadcast_to(bound, len(m)) - target for bound in (lower, upper))
    return target + solve_qp(hessian, 0 * m, sparse.csr_array(m[None]), *box)


def assert_conserved(m, before, after):
    assert abs(np.sum(m * (after - before), dtype=np.longdouble)) <= 1e-14 * (m @ np.abs(before))


def assert_ghosts_updated(u):
    before = u.x.array.copy()
    u.x.scatter_forward()
    assert u.function_space.mesh.comm.allreduce(not np.array_equal(before, u.x.array)) == 0


def assert_optimal(M, before, after, lower, upper, rtol=1e-6):
    assert (after >= lower).all() and (after <= upper).all()
    assert_conserved(M.sum(axis=1), before, after)
    expected = optimum(M, before, lower, upper)
    correction = np.abs(expected - before).max()
    assert correction > 0
    assert np.abs(after - expected).max() <= rtol * correction


def apply_and_check_optimum(step, u, lower, upper, weight=1):
    before = gather(u)
    report = step.apply(u)
    assert_optimal(mass_matrix(u.function_space, weight), before, gather(u), lower, upper)
    assert_ghosts_updated(u)
    return report


def assert_stationary(M, before, after, potential, lower, upper, rtol=1e-6):
    """The optimality conditions, which need no second solver."""
    m = M.sum(axis=1)
    correction = np.abs(after - before).max()
    assert (after >= lower).all() and (after <= upper).all()
    assert_conserved(m, before, after)
    assert np.abs(laplacian(M) @ potential / m - (after - before)).max() <= 2 * rtol * correction
    assert np.abs(np.clip(after - potential, lower, upper) - after).max() <= 2 * rtol * correction


def sorted_by_position(u):
    order = np.lexsort(np.round(coordinates(u.function_space), 9))
    return gather(u)[order]


def coupled_optimum(M, targets, lowers, uppers, total):
    """`optimum` for the rows of `targets`, whose sum lies between the two rows of `total`."""
    fields, n = targets.shape
    m = M.sum(axis=1) / M.sum(axis=1).mean()
    L = laplacian(M).toarray() / M.sum(axis=1).mean()
    hessian = m[:, None] * np.linalg.pinv(L, 1e-10) * m
    rows = [*targets, targets.sum(axis=0)]
    lower, upper = (
        np.concatenate([np.broadcast_to(b, n) - row for b, row in zip(bounds, rows, strict=True)])
        for bounds in ([*lowers, total[0]], [*uppers, total[1]])
    )
    sums = sparse.kron(np.array([[1.0] * fields + [-1.0]]), sparse.eye_array(n))
    masses = sparse.kron(sparse.eye_array(fields, fields + 1), m[None])
    hessians = sparse.block_diag([hessian] * fields + [sparse.csr_array((n, n))])
    z = solve_qp(hessians, np.zeros(len(lower)), sparse.vstack([sums, masses]), lower, upper)
    return targets + z.reshape(-1, n)[:-1]


def largest(V, values):
    """The largest absolute value on any rank."""
    return V.mesh.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
