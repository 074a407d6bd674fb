/* The sizes of cells, and their distances from points. */
#include "_transfer/supermesh/measures.h"
#include "_transfer/supermesh/geometry.h"

/* How far a box is from a parallelepiped: the largest change of an edge, relative to the edges. */
static double bend(const Side *side, const double *x) {
  double edges[3][3], dual[3][3], largest = 0;
  for (int k = 0; k < side->dim; k++) difference(x + 3 * (1 << k), x, edges[k]);
  if (dual_basis(side->dim, edges, dual) == 0) return 1;
  for (int corner = 3; corner < side->corners; corner++) {
    double miss[3];
    difference(x + 3 * corner, x, miss);
    for (int k = 0; k < side->dim; k++)
      if (corner >> k & 1) difference(miss, edges[k], miss);
    for (int k = 0; k < side->dim; k++) largest = larger(largest, fabs(dot3(dual[k], miss)));
  }
  return largest;
}

void measure_cells(const Side *side, int32_t count, double *boxes, double *diameters, double *volumes,
                   double *bends) {
  for (int32_t cell = 0; cell < count; cell++) {
    const double *x = corners_of(side, cell);
    double *box = boxes + 6 * (int64_t)cell, longest = 0, edge[3];
    for (int axis = 0; axis < 3; axis++) box[axis] = box[3 + axis] = x[axis];
    for (int a = 1; a < side->corners; a++) {
      for (int axis = 0; axis < 3; axis++) {
        box[axis] = smaller(box[axis], x[3 * a + axis]);
        box[3 + axis] = larger(box[3 + axis], x[3 * a + axis]);
      }
      for (int b = 0; b < a; b++) {
        difference(x + 3 * a, x + 3 * b, edge);
        longest = larger(longest, dot3(edge, edge));
      }
    }
    Simplex parts[6];
    int part_count = split(side, cell, parts);
    diameters[cell] = sqrt(longest), volumes[cell] = 0;
    for (int part = 0; part < part_count; part++) volumes[cell] += parts[part].volume;
    bends[cell] = part_count > 1 ? bend(side, x) : 0;
  }
}

/* If the nearest point of the plane lies outside, the nearest one is on a face that sees it. */
static double squared_distance(const Simplex *s, int dim, const double *point) {
  double coordinates[4], offset[3], least = INFINITY;
  locate(s, dim, point, coordinates);
  for (int k = 0; dim && k <= dim; k++)
    if (coordinates[k] < 0 || s->volume == 0) {
      Simplex face = *s;
      face.vertex[k] = s->vertex[dim];
      set_up_simplex(&face, dim - 1);
      least = smaller(least, squared_distance(&face, dim - 1, point));
    }
  if (least < INFINITY) return least;
  difference(point, s->vertex[0], offset);
  for (int k = 1; k <= dim; k++)
    for (int axis = 0; axis < 3; axis++) offset[axis] -= coordinates[k] * (s->vertex[k][axis] - s->vertex[0][axis]);
  return dot3(offset, offset);
}

/* From each point to its cell. */
void measure_distances(const Side *side, int64_t count, const int32_t *cells, const double *points,
                       double *distances) {
  for (int64_t k = 0; k < count; k++) {
    Simplex parts[6];
    double least = INFINITY;
    for (int part = split(side, cells[k], parts); part--;)
      least = smaller(least, squared_distance(parts + part, side->dim, points + 3 * k));
    distances[k] = sqrt(least);
  }
}

/* The number of pairs (given box, box of the tree) that meet. Unless `pairs` is null, list them. */
int64_t pair_with_boxes(const Tree *tree, int32_t count, const double *boxes, int32_t *work,
                        int32_t *pairs) {
  int64_t total = 0;
  for (int32_t k = 0; k < count; k++) {
    int32_t found = find_boxes(tree, boxes + 6 * (int64_t)k, work);
    for (int32_t l = 0; pairs && l < found; l++) pairs[2 * (total + l)] = k, pairs[2 * (total + l) + 1] = work[l];
    total += found;
  }
  return total;
}
