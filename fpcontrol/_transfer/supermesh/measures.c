/* The sizes of cells, and their distances from points. */
#include "_transfer/supermesh/measures.h"
#include "_transfer/supermesh/geometry.h"

/* Distances and coordinates that differ by less than this fraction are equal. */
#define TIE 1e-7

/* How far a box is from a parallelepiped: the largest change of an edge, relative to the edges. */
static double bend(const Side *side, const double *x) {
  double edges[3][3];
  double dual[3][3];
  double largest = 0;
  for (int k = 0; k < side->dim; k++) {
    difference(x + 3 * (1 << k), x, edges[k]);
  }
  if (dual_basis(side->dim, edges, dual) == 0) {
    return 1;
  }
  for (int corner = 3; corner < side->corners; corner++) {
    double miss[3];
    difference(x + 3 * corner, x, miss);
    for (int k = 0; k < side->dim; k++) {
      if (corner >> k & 1) {
        difference(miss, edges[k], miss);
      }
    }
    for (int k = 0; k < side->dim; k++) {
      largest = larger(largest, fabs(dot3(dual[k], miss)));
    }
  }
  return largest;
}

void measure_cells(const Side *side, int32_t count, double *boxes, double *diameters,
                   double *volumes, double *bends) {
  for (int32_t cell = 0; cell < count; cell++) {
    const double *x = corners_of(side, cell);
    double *box = boxes + 6 * (int64_t)cell;
    double longest = 0;
    double edge[3];
    for (int axis = 0; axis < 3; axis++) {
      box[axis] = box[3 + axis] = x[axis];
    }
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
    diameters[cell] = sqrt(longest);
    volumes[cell] = 0;
    for (int part = 0; part < part_count; part++) {
      volumes[cell] += parts[part].volume;
    }
    bends[cell] = part_count > 1 ? bend(side, x) : 0;
  }
}

/* The reference coordinates of a point of one part of a cell. Returns its least barycentric one. */
static double to_reference(const Side *side, const Simplex *part, const double *point,
                           double *reference) {
  double coordinates[4];
  double least = INFINITY;
  int is_box = side->corners > side->dim + 1;
  locate(part, side->dim, point, coordinates);
  reference[0] = reference[1] = reference[2] = 0;
  for (int k = 0; k <= side->dim; k++) {
    least = smaller(least, coordinates[k]);
    for (int axis = 0; axis < side->dim; axis++) {
      reference[axis] += coordinates[k] * (is_box ? part->corner[k] >> axis & 1 : k == axis + 1);
    }
  }
  return least;
}

/* For each point, the nearest cell among those whose box in the tree holds it, or -1; the reference
   coordinates of that cell's nearest point; and whether the point lies beside the cell, not in it
   or over it. Cells that are equally near are ranked by their place, so that the ranks do not
   decide. */
void find_nearest(const Side *side, const Tree *tree, int64_t count, const double *points,
                  int32_t *work, int32_t *cells, double *reference, uint8_t *beside) {
  for (int64_t k = 0; k < count; k++) {
    const double *point = points + 3 * k;
    double box[6] = {point[0], point[1], point[2], point[0], point[1], point[2]};
    double least = INFINITY;
    double first_place = INFINITY;
    double nearest[3];
    double unused[3];
    cells[k] = -1;
    beside[k] = 1;
    for (int32_t found = find_boxes(tree, box, work); found--;) {
      Simplex parts[6];
      const double *x = corners_of(side, work[found]);
      double place = 0;
      for (int a = 0; a < side->corners; a++) {
        place += x[3 * a] + 1.4142 * x[3 * a + 1] + 1.7321 * x[3 * a + 2];
      }
      for (int part = split(side, work[found], parts); part--;) {
        double distance = squared_distance(parts + part, side->dim, point, nearest);
        if (distance > least * (1 + TIE) ||
            (distance > least * (1 - TIE) && place >= first_place)) {
          continue;
        }
        least = distance;
        first_place = place;
        cells[k] = work[found];
        to_reference(side, parts + part, nearest, reference + 3 * k);
        beside[k] = to_reference(side, parts + part, point, unused) < -TIE;
      }
    }
  }
}

/* From each point to its cell. */
void measure_distances(const Side *side, int64_t count, const int32_t *cells, const double *points,
                       double *distances) {
  for (int64_t k = 0; k < count; k++) {
    Simplex parts[6];
    double least = INFINITY;
    double nearest[3];
    for (int part = split(side, cells[k], parts); part--;) {
      least = smaller(least, squared_distance(parts + part, side->dim, points + 3 * k, nearest));
    }
    distances[k] = sqrt(least);
  }
}

/* The number of pairs (given box, box of the tree) that meet. Unless `pairs` is null, list them. */
int64_t pair_with_boxes(const Tree *tree, int32_t count, const double *boxes, int32_t *work,
                        int32_t *pairs) {
  int64_t total = 0;
  for (int32_t k = 0; k < count; k++) {
    int32_t found = find_boxes(tree, boxes + 6 * (int64_t)k, work);
    for (int32_t l = 0; pairs && l < found; l++) {
      pairs[2 * (total + l)] = k;
      pairs[2 * (total + l) + 1] = work[l];
    }
    total += found;
  }
  return total;
}
