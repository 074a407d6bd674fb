/* Integrals of products of basis functions over the intersections of cells.

   One simplex is cut by the faces of the other. A cut splits one edge at a time, so every piece is
   a simplex whose volume is a product of ratios. No decision needs a tolerance to be consistent. */
#include "_transfer/supermesh/integrals.h"
#include "_transfer/supermesh/geometry.h"

/* A barycentric coordinate this small is zero. That only saves slivers of no volume. */
#define ON_FACE (8 * DBL_EPSILON)
/* A common volume below this fraction of the smaller cell is a touch. */
#define TOUCH 1e-14
/* On surfaces, two simplices lie on one sheet within this gap, over the larger cell's diameter,
   and if projection keeps this fraction of the volume. */
#define SHEET_GAP 0.3
#define SHEET_COSINE 0.5
/* Two simplices lie on different sheets if another old cell is this much nearer to the new one. */
#define NEARER_SHEET 0.5
/* A gap below this fraction of the new cell's diameter is none. */
#define NO_GAP 1e-9
/* Beyond this, the first corner of a quadrilateral is too flat to serve as a frame. */
#define LARGEST_TWIST 8
#define MAX_BASIS 125
enum { OLD, NEW };

/* A vertex by its barycentric coordinates in the old and the new simplex. */
typedef struct {
  double in[2][4];
} Vertex;

typedef struct {
  const Intersection *job;
  const Side *side[2];
  int32_t cell[2];
  const Simplex *simplex[2];
  int dim, cutter, linear;
  const Rule *rule;
  double volume, moments[4][4], twist[2][2];
  int32_t candidate_count;
  int is_probe;            /* whether `cut` only measures the next two */
  double gap, nearest_gap; /* integrals of the distance to this old cell, and to the nearest */
} Pair;

static void evaluate(const Polynomials *p, int dim, const double *reference, double *values) {
  double powers[6][5];
  double rest = 1;
  if (p->is_bilinear) {
    double x = reference[0];
    double y = reference[1];
    values[0] = (1 - x) * (1 - y);
    values[1] = x * (1 - y);
    values[2] = (1 - x) * y;
    values[3] = x * y;
    return;
  }
  for (int k = 0; k < p->length; k++) {
    double base = k < dim ? reference[k] : p->length == dim + 1 ? rest : 1 - reference[k - dim];
    rest -= base;
    powers[k][0] = 1;
    for (int n = 1; n <= p->degree; n++) {
      powers[k][n] = powers[k][n - 1] * larger(base, 0);
    }
  }
  for (int32_t i = 0; i < p->count; i++) {
    double value = p->factors[i];
    for (int k = 0; k < p->length; k++) {
      value *= powers[k][p->powers[i * p->length + k]];
    }
    values[i] = value;
  }
}

/* Add one quadrature point, given by its reference coordinates in both cells. */
WIDE static void add_point(const Pair *pair, double reference[2][3], double weight) {
  double values[2][MAX_BASIS];
  double *block = pair->job->block;
  for (int s = OLD; s <= NEW; s++) {
    const Side *side = pair->side[s];
    if (side->weights) {
      int32_t count = side->weight_basis.count;
      double sum = 0;
      evaluate(&side->weight_basis, pair->dim, reference[s], values[s]);
      for (int32_t k = 0; k < count; k++) {
        sum += values[s][k] * side->weights[(int64_t)pair->cell[s] * count + k];
      }
      weight *= larger(sum, 0);
    }
    evaluate(&side->basis, pair->dim, reference[s], values[s]);
  }
  int32_t rows = pair->side[NEW]->basis.count;
  for (int32_t j = 0; j < pair->side[OLD]->basis.count; j++) {
    double factor = weight * values[OLD][j];
#pragma omp simd
    for (int32_t i = 0; i < rows; i++) {
      block[j * rows + i] += factor * values[NEW][i];
    }
  }
}

/* Newton's method for the reference coordinates of a point, given from the box's first corner. */
static void unbend(const Side *side, int32_t cell, const double *point, double *reference) {
  const double *x = corners_of(side, cell);
  for (int iteration = 0; iteration < 40; iteration++) {
    double miss[3] = {point[0], point[1], point[2]};
    double edges[3][3] = {{0}};
    double dual[3][3];
    double largest = 0;
    for (int corner = 1; corner < side->corners; corner++) {
      double offset[3];
      double factor[3] = {1, 1, 1};
      difference(x + 3 * corner, x, offset);
      for (int k = 0; k < side->dim; k++) {
        factor[k] = corner >> k & 1 ? reference[k] : 1 - reference[k];
      }
      for (int axis = 0; axis < 3; axis++) {
        miss[axis] -= factor[0] * factor[1] * factor[2] * offset[axis];
      }
      for (int k = 0; k < side->dim; k++) {
        double slope = (corner >> k & 1 ? 1 : -1) * factor[(k + 1) % 3] * factor[(k + 2) % 3];
        for (int axis = 0; axis < 3; axis++) {
          edges[k][axis] += slope * offset[axis];
        }
      }
    }
    dual_basis(side->dim, edges, dual);
    for (int k = 0; k < side->dim; k++) {
      double next = clip(reference[k] + dot3(dual[k], miss), 0, 1);
      largest = larger(largest, fabs(next - reference[k]));
      reference[k] = next;
    }
    /* The next step would be the square of this one. */
    if (largest < 1e-8) {
      return;
    }
  }
}

static inline void to_reference(const Pair *pair, int s, const double *barycentric,
                                double *reference) {
  const Side *side = pair->side[s];
  const Simplex *simplex = pair->simplex[s];
  int dim = pair->dim;
  int is_box = side->corners > dim + 1;
  double point[3] = {0, 0, 0};
  for (int k = 0; k < dim; k++) {
    reference[k] = is_box ? 0 : barycentric[k + 1];
    for (int v = 1; is_box && v <= dim; v++) {
      reference[k] += barycentric[v] * (simplex->corner[v] >> k & 1);
    }
  }
  if (!side->bent[pair->cell[s]]) {
    return;
  }
  const double *twist = pair->twist[s];
  if (dim == 2 && fabs(twist[0]) + fabs(twist[1]) < LARGEST_TWIST) {
    /* In the frame of its first edges the point is reference + twist * product, where the
       product of the two coordinates solves a quadratic. */
    double x = reference[0] + barycentric[2] * twist[0];
    double y = reference[1] + barycentric[2] * twist[1];
    double b = 1 + x * twist[1] + y * twist[0];
    double c = x * y;
    double root = sqrt(larger(b * b - 4 * twist[0] * twist[1] * c, 0));
    double product = b > 0 ? 2 * c / (b + root) : (b - root) / (2 * twist[0] * twist[1]);
    reference[0] = clip(x - twist[0] * product, 0, 1);
    reference[1] = clip(y - twist[1] * product, 0, 1);
    return;
  }
  for (int v = 1; v <= dim; v++) {
    for (int axis = 0; axis < 3; axis++) {
      point[axis] += barycentric[v] * (simplex->vertex[v][axis] - simplex->vertex[0][axis]);
    }
  }
  unbend(side, pair->cell[s], point, reference);
}

/* The distance from a point to the other old cells near it, if that is below the limit. */
static double distance_to_others(const Pair *pair, const double *point, double limit) {
  const Intersection *job = pair->job;
  double least = limit * limit;
  for (int32_t k = 0; k < pair->candidate_count; k++) {
    Simplex parts[6];
    double nearest[3];
    if (job->candidates[k] != pair->cell[OLD]) {
      for (int part = split(job->old, job->candidates[k], parts); part--;) {
        least = smaller(least, squared_distance(parts + part, pair->dim, point, nearest));
      }
    }
  }
  return sqrt(least);
}

/* Add a piece to the pair's gaps, by the points halfway between its centre and its vertices. */
static void probe(Pair *pair, const Vertex *const *piece, double volume) {
  int dim = pair->dim;
  for (int v = 0; v <= dim; v++) {
    double points[2][3] = {{0}};
    double offset[3];
    for (int s = OLD; s <= NEW; s++) {
      for (int w = 0; w <= dim; w++) {
        double weight = 0.5 / (dim + 1) + 0.5 * (w == v);
        for (int k = 0; k <= dim; k++) {
          for (int axis = 0; axis < 3; axis++) {
            points[s][axis] += weight * piece[w]->in[s][k] * pair->simplex[s]->vertex[k][axis];
          }
        }
      }
    }
    difference(points[OLD], points[NEW], offset);
    double gap = sqrt(dot3(offset, offset));
    double round_off = NO_GAP * pair->side[NEW]->diameters[pair->cell[NEW]] +
                       64 * DBL_EPSILON * sqrt(dot3(points[NEW], points[NEW]));
    if (gap > round_off) {
      pair->gap += volume * gap;
      pair->nearest_gap += volume * distance_to_others(pair, points[NEW], gap);
    }
  }
}

static inline void integrate(Pair *pair, const Vertex *const *piece, double volume) {
  int dim = pair->dim;
  if (pair->is_probe) {
    probe(pair, piece, volume);
    return;
  }
  pair->volume += volume;
  if (pair->linear) {
    /* The exact integrals of products of barycentric coordinates. */
    double sums[2][4] = {{0}};
    double scale = volume / ((dim + 1) * (dim + 2));
    for (int v = 0; v <= dim; v++) {
      for (int j = 0; j < 4; j++) {
        double old = scale * piece[v]->in[OLD][j];
        sums[OLD][j] += old;
        sums[NEW][j] += piece[v]->in[NEW][j];
#pragma omp simd
        for (int i = 0; i < 4; i++) {
          pair->moments[j][i] += old * piece[v]->in[NEW][i];
        }
      }
    }
    for (int j = 0; j < 4; j++)
#pragma omp simd
      for (int i = 0; i < 4; i++) {
        pair->moments[j][i] += sums[OLD][j] * sums[NEW][i];
      }
    return;
  }
  for (int32_t q = 0; q < pair->rule->count; q++) {
    double reference[2][3];
    for (int s = OLD; s <= NEW; s++) {
      double barycentric[4] = {0, 0, 0, 0};
      for (int v = 0; v <= dim; v++)
#pragma omp simd
        for (int k = 0; k < 4; k++) {
          barycentric[k] += pair->rule->points[4 * q + v] * piece[v]->in[s][k];
        }
      to_reference(pair, s, barycentric, reference[s]);
    }
    add_point(pair, reference, volume * pair->rule->weights[q]);
  }
}

/* Integrate over what the cutter's faces, from `face` on, leave of a piece. */
WIDE static void cut(Pair *pair, const Vertex *const *piece, double volume, int face) {
  int dim = pair->dim;
  int s = pair->cutter;
  for (; face <= dim; face++) {
    int inner = 0;
    int outer = 0;
    for (int v = 1; v <= dim; v++) {
      if (piece[v]->in[s][face] > piece[inner]->in[s][face]) {
        inner = v;
      }
      if (piece[v]->in[s][face] < piece[outer]->in[s][face]) {
        outer = v;
      }
    }
    double high = piece[inner]->in[s][face];
    double low = piece[outer]->in[s][face];
    if (high <= ON_FACE) {
      return;
    }
    if (low >= -ON_FACE) {
      continue;
    }
    double near = high / (high - low);
    double far = -low / (high - low);
    Vertex crossing;
    for (int side = OLD; side <= NEW; side++)
#pragma omp simd
      for (int k = 0; k < 4; k++) {
        crossing.in[side][k] = far * piece[inner]->in[side][k] + near * piece[outer]->in[side][k];
      }
    crossing.in[s][face] = 0;
    const Vertex *half[4] = {piece[0], piece[1], piece[2], piece[3]};
    half[outer] = &crossing;
    cut(pair, half, volume * near, face);
    half[outer] = piece[outer];
    half[inner] = &crossing;
    cut(pair, half, volume * far, face);
    return;
  }
  integrate(pair, piece, volume);
}

/* The vertices of one simplex in the other's coordinates. Returns 0 if a face separates them. */
static inline int place_vertices(const Pair *pair, int s, Vertex *vertices) {
  double highest[4] = {-1, -1, -1, -1};
  for (int v = 0; v <= pair->dim; v++) {
    locate(pair->simplex[!s], pair->dim, pair->simplex[s]->vertex[v], vertices[v].in[!s]);
    for (int k = 0; k < 4; k++) {
      highest[k] = larger(highest[k], vertices[v].in[!s][k]);
      vertices[v].in[s][k] = k == v;
    }
  }
  for (int k = 0; k <= pair->dim; k++) {
    if (highest[k] <= ON_FACE) {
      return 0;
    }
  }
  return 1;
}

static int on_one_sheet(const Pair *pair, const Vertex *vertices) {
  const Simplex *cutter = pair->simplex[pair->cutter];
  const Simplex *other = pair->simplex[!pair->cutter];
  double gap[3] = {0, 0, 0};
  double edges[3][3] = {{0}};
  double dual[3][3];
  int dim = pair->dim;
  for (int v = 0; v <= dim; v++) {
    for (int axis = 0; axis < 3; axis++) {
      double shadow = 0;
      for (int k = 1; k <= dim; k++) {
        shadow +=
            vertices[v].in[pair->cutter][k] * (cutter->vertex[k][axis] - cutter->vertex[0][axis]);
      }
      gap[axis] += (other->vertex[v][axis] - cutter->vertex[0][axis] - shadow) / (dim + 1);
      if (v) {
        edges[v - 1][axis] += shadow;
      }
      for (int k = 0; !v && k < dim; k++) {
        edges[k][axis] = -shadow;
      }
    }
  }
  double reach = SHEET_GAP * larger(pair->side[OLD]->diameters[pair->cell[OLD]],
                                    pair->side[NEW]->diameters[pair->cell[NEW]]);
  return dot3(gap, gap) <= reach * reach &&
         dual_basis(dim, edges, dual) / dim > SHEET_COSINE * other->volume;
}

/* Where branches or sheets meet at a small angle, the cells of one project onto the other. But the
   old cells of the new one's own sheet are then nearer. */
static int has_nearer_sheet(Pair *pair, const Vertex *const *piece, double volume) {
  pair->is_probe = 1;
  pair->gap = pair->nearest_gap = 0;
  cut(pair, piece, volume, 0);
  pair->is_probe = 0;
  return pair->nearest_gap < NEARER_SHEET * pair->gap;
}

/* The larger simplex cuts the smaller one, which keeps the round-off relative to the result. */
static void intersect_simplices(Pair *pair) {
  double volumes[2] = {pair->simplex[OLD]->volume, pair->simplex[NEW]->volume};
  /* Not 1, so that equal cells do not leave the choice to round-off. */
  int cutter = pair->cutter = volumes[OLD] > 1.001 * volumes[NEW] ? OLD : NEW;
  Vertex vertices[4], unused[4];
  if (volumes[!cutter] == 0 || !place_vertices(pair, !cutter, vertices)) {
    return;
  }
  if (pair->job->on_surface ? !on_one_sheet(pair, vertices)
                            : !place_vertices(pair, cutter, unused)) {
    return;
  }
  const Vertex *piece[4] = {vertices, vertices + 1, vertices + 2, vertices + 3};
  if (pair->job->on_surface && has_nearer_sheet(pair, piece, volumes[!cutter])) {
    return;
  }
  cut(pair, piece, volumes[!cutter], 0);
}

/* If two parallelepipeds have parallel edges, their intersection is one too, and a product rule
   serves. Returns whether they have. */
static int intersect_aligned(Pair *pair) {
  const double *x = corners_of(pair->side[OLD], pair->cell[OLD]);
  const double *y = corners_of(pair->side[NEW], pair->cell[NEW]);
  double edges[3][3], dual[3][3], offset[3], start[3], slope[3], low[3], width[3];
  int dim = pair->dim;
  int along[3];
  for (int k = 0; k < dim; k++) {
    difference(y + 3 * (1 << k), y, edges[k]);
  }
  double volume = dual_basis(dim, edges, dual);
  difference(x, y, offset);
  for (int k = 0; k < dim; k++) {
    double edge[3];
    double sum = 0;
    difference(x + 3 * (1 << k), x, edge);
    slope[k] = 0;
    along[k] = 0;
    for (int l = 0; l < dim; l++) {
      double part = dot3(dual[l], edge);
      sum += fabs(part);
      if (fabs(part) > fabs(slope[k])) {
        slope[k] = part;
        along[k] = l;
      }
    }
    if (!(sum - fabs(slope[k]) < TOUCH * smaller(sum, 1))) {
      return 0;
    }
    start[k] = dot3(dual[along[k]], offset);
    low[k] = larger(smaller(start[k], start[k] + slope[k]), 0);
    width[k] = smaller(larger(start[k], start[k] + slope[k]), 1) - low[k];
    volume *= larger(width[k], 0);
  }
  const Rule *rule = &pair->job->box_rule;
  for (int32_t q = 0; volume > 0 && q < rule->count; q++) {
    double reference[2][3];
    for (int k = 0; k < dim; k++) {
      reference[NEW][along[k]] = low[k] + width[k] * rule->points[4 * q + k];
      reference[OLD][k] = (reference[NEW][along[k]] - start[k]) / slope[k];
    }
    add_point(pair, reference, volume * rule->weights[q]);
  }
  pair->volume = volume;
  return 1;
}

/* How far a quadrilateral's last corner is from a parallelogram's, in the frame of its edges. */
static void measure_twist(const double *x, double *twist) {
  double edges[3][3], dual[3][3], miss[3];
  difference(x + 3, x, edges[0]);
  difference(x + 6, x, edges[1]);
  difference(x + 9, x + 6, miss);
  difference(miss, edges[0], miss);
  int is_flat = dual_basis(2, edges, dual) == 0;
  for (int k = 0; k < 2; k++) {
    twist[k] = is_flat ? INFINITY : dot3(dual[k], miss);
  }
}

/* Fill the job's block for two cells. Returns whether they have a volume in common. */
static int intersect_cells(Pair *pair, const Simplex *new_parts, int new_count) {
  const Intersection *job = pair->job;
  int32_t rows = job->new->basis.count;
  int32_t columns = job->old->basis.count;
  int bent = job->old->bent[pair->cell[OLD]] | job->new->bent[pair->cell[NEW]];
  Simplex old_parts[6];
  int old_count = split(job->old, pair->cell[OLD], old_parts);
  pair->volume = 0;
  pair->rule = bent ? &job->bent_rule : &job->simplex_rule;
  for (int s = OLD; s <= NEW; s++) {
    if (pair->dim == 2 && pair->side[s]->bent[pair->cell[s]]) {
      measure_twist(corners_of(pair->side[s], pair->cell[s]), pair->twist[s]);
    }
  }
  if (pair->linear) {
    memset(pair->moments, 0, sizeof pair->moments);
  } else {
    memset(job->block, 0, rows * columns * sizeof(double));
  }
  if (bent || job->on_surface || old_count == 1 || new_count == 1 || !intersect_aligned(pair)) {
    for (int a = 0; a < old_count; a++) {
      for (int b = 0; b < new_count; b++) {
        pair->simplex[OLD] = old_parts + a;
        pair->simplex[NEW] = new_parts + b;
        intersect_simplices(pair);
      }
    }
  }
  if (pair->volume <= TOUCH * smaller(old_parts->volume, new_parts->volume)) {
    return 0;
  }
  if (pair->linear) {
    /* A constant is the sum of the barycentric coordinates. */
    memset(job->block, 0, rows * columns * sizeof(double));
    for (int j = 0; j <= pair->dim; j++) {
      for (int i = 0; i <= pair->dim; i++) {
        job->block[(columns > 1 ? j : 0) * rows + (rows > 1 ? i : 0)] +=
            larger(pair->moments[j][i], 0);
      }
    }
  }
  return 1;
}

/* Whether the basis is the constant, or the barycentric coordinates in the order of the corners. */
static int is_linear(const Side *side) {
  const Polynomials *p = &side->basis;
  int ordered = p->degree <= 1 && side->corners == side->dim + 1 && !side->weights;
  for (int i = 1; ordered && i < p->count; i++) {
    ordered = p->powers[i * p->length + i - 1] == 1;
  }
  return ordered;
}

/* Work on the new cells from `first` on. Returns the first for which there is no room. */
int32_t intersect(Intersection *job, int32_t first, int32_t end) {
  Pair pair = {.job = job, .side = {job->old, job->new}, .dim = job->new->dim};
  pair.linear = is_linear(job->old) && is_linear(job->new);
  int32_t rows = job->new->basis.count;
  int32_t columns = job->old->basis.count;
  for (int32_t cell = first; cell < end; cell++) {
    int32_t count = find_boxes(job->old_tree, job->new_boxes + 6 * (int64_t)cell, job->candidates);
    int64_t start = job->starts[cell];
    int64_t used = 0;
    if (start + smaller((double)count * columns, job->old_node_count) > job->capacity) {
      return cell;
    }
    pair.candidate_count = count;
    Simplex parts[6];
    int part_count = split(job->new, pair.cell[NEW] = cell, parts);
    for (int32_t k = 0; k < count; k++) {
      int32_t old = pair.cell[OLD] = job->candidates[k];
      if (!intersect_cells(&pair, parts, part_count)) {
        continue;
      }
      job->old->covered[old] += pair.volume;
      job->new->covered[cell] += pair.volume;
      for (int32_t j = 0; j < columns; j++) {
        int32_t node = job->old_nodes[(int64_t)old * columns + j];
        int32_t is_new = job->place[node] < 0;
        if (is_new) {
          job->columns[start + (job->place[node] = used++)] = node;
        }
        double *values = job->values + (start + job->place[node]) * rows;
        for (int32_t i = 0; i < rows; i++) {
          values[i] = (is_new ? 0 : values[i]) + job->block[j * rows + i];
        }
      }
    }
    for (int64_t k = start; k < start + used; k++) {
      job->place[job->columns[k]] = -1;
    }
    job->starts[cell + 1] = start + used;
  }
  return end;
}
