/* Which boxes meet a box. DOLFINx's tree takes one padding for all cells, which a graded mesh
   cannot afford, and cannot be asked from a kernel. */
#include "_transfer/supermesh/boxes.h"
#include "_kernels/inline.h"

static inline void swap(int32_t *order, double *centres, int64_t a, int64_t b) {
  int32_t item = order[a];
  order[a] = order[b];
  order[b] = item;
  for (int axis = 0; axis < 3; axis++) {
    double centre = centres[3 * a + axis];
    centres[3 * a + axis] = centres[3 * b + axis];
    centres[3 * b + axis] = centre;
  }
}

/* Hoare's selection: put the median of [first, last] along an axis into place. */
static void select_median(int32_t *order, double *centres, int axis, int64_t first, int64_t middle,
                          int64_t last) {
  while (first < last) {
    double a = centres[3 * first + axis];
    double b = centres[3 * last + axis];
    double pivot = clip(centres[3 * middle + axis], smaller(a, b), larger(a, b));
    int64_t low = first;
    int64_t high = last;
    while (low <= high) {
      while (centres[3 * low + axis] < pivot) {
        low++;
      }
      while (centres[3 * high + axis] > pivot) {
        high--;
      }
      if (low <= high) {
        swap(order, centres, low++, high--);
      }
    }
    if (middle <= high) {
      last = high;
    } else if (middle >= low) {
      first = low;
    } else {
      return;
    }
  }
}

static inline void include(double *box, const double *low, const double *high) {
  for (int axis = 0; axis < 3; axis++) {
    box[axis] = smaller(box[axis], low[axis]);
    box[3 + axis] = larger(box[3 + axis], high[axis]);
  }
}

static void build(Tree *tree, double *centres, int64_t node, int32_t first, int32_t end) {
  double box[6] = {INFINITY, INFINITY, INFINITY, -INFINITY, -INFINITY, -INFINITY};
  if (end - first <= LEAF) {
    for (int32_t k = first; k < end; k++) {
      const double *leaf = tree->boxes + 6 * (int64_t)tree->order[k];
      include(box, leaf, leaf + 3);
    }
  } else {
    for (int64_t k = first; k < end; k++) {
      include(box, centres + 3 * k, centres + 3 * k);
    }
    int axis = 0;
    for (int other = 1; other < 3; other++) {
      if (box[3 + other] - box[other] > box[3 + axis] - box[axis]) {
        axis = other;
      }
    }
    int32_t middle = first + (end - first) / 2;
    select_median(tree->order, centres, axis, first, middle, end - 1);
    build(tree, centres, 2 * node + 1, first, middle);
    build(tree, centres, 2 * node + 2, middle, end);
    const double *children = tree->nodes + 6 * (2 * node + 1);
    include(box, children, children + 3);
    include(box, children + 6, children + 9);
  }
  memcpy(tree->nodes + 6 * node, box, sizeof box);
}

/* The boxes' centres are reordered on the way. */
void build_tree(Tree *tree, double *centres) {
  build(tree, centres, 0, 0, tree->count);
}

static inline int meet(const double *a, const double *b) {
  return (a[0] <= b[3]) & (b[0] <= a[3]) & (a[1] <= b[4]) & (b[1] <= a[4]) & (a[2] <= b[5]) &
         (b[2] <= a[5]);
}

static int32_t search(const Tree *tree, const double *box, int64_t node, int32_t first, int32_t end,
                      int32_t *found, int32_t count) {
  while (meet(tree->nodes + 6 * node, box)) {
    if (end - first <= LEAF) {
      for (int32_t k = first; k < end; k++) {
        found[count] = tree->order[k];
        count += meet(tree->boxes + 6 * (int64_t)tree->order[k], box);
      }
      break;
    }
    int32_t middle = first + (end - first) / 2;
    count = search(tree, box, 2 * node + 1, first, middle, found, count);
    node = 2 * node + 2;
    first = middle;
  }
  return count;
}

/* `found` has space for all boxes, and one more. */
int32_t find_boxes(const Tree *tree, const double *box, int32_t *found) {
  return search(tree, box, 0, 0, tree->count, found, 0);
}
