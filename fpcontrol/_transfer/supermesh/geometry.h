/* Straight-sided cells as simplices. Python does not see this file. */
#pragma once
#include "_kernels/inline.h"
#include "_transfer/supermesh/integrals.h"

/* A simplex with the affine map from a point to its barycentric coordinates. */
typedef struct {
  const double *vertex[4];
  int corner[4];
  double gradient[3][3], volume;
} Simplex;

static inline double dot3(const double *a, const double *b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static inline void cross(const double *a, const double *b, double *out) {
  out[0] = a[1] * b[2] - a[2] * b[1];
  out[1] = a[2] * b[0] - a[0] * b[2];
  out[2] = a[0] * b[1] - a[1] * b[0];
}

static inline void difference(const double *a, const double *b, double *out) {
  for (int axis = 0; axis < 3; axis++) {
    out[axis] = a[axis] - b[axis];
  }
}

/* The vectors in the span of `dim` edges that are dual to them. Returns the volume of their
   parallelepiped; if that is zero, the vectors are not usable. */
static inline double dual_basis(int dim, double edges[3][3], double dual[3][3]) {
  double normal[3], volume, divisor;
  if (dim == 0) {
    return 1;
  }
  if (dim == 1) {
    memcpy(dual[0], edges[0], sizeof normal);
    volume = sqrt(divisor = dot3(edges[0], edges[0]));
  } else if (dim == 2) {
    cross(edges[0], edges[1], normal);
    cross(edges[1], normal, dual[0]);
    cross(normal, edges[0], dual[1]);
    volume = sqrt(divisor = dot3(normal, normal));
  } else {
    for (int k = 0; k < 3; k++) {
      cross(edges[(k + 1) % 3], edges[(k + 2) % 3], dual[k]);
    }
    volume = fabs(divisor = dot3(edges[0], dual[0]));
  }
  double scale = volume > 0 ? 1 / divisor : 0;
  for (int k = 0; k < dim; k++) {
    for (int axis = 0; axis < 3; axis++) {
      dual[k][axis] *= scale;
    }
  }
  return volume;
}

static inline void set_up_simplex(Simplex *s, int dim) {
  double edges[3][3];
  for (int k = 0; k < dim; k++) {
    difference(s->vertex[k + 1], s->vertex[0], edges[k]);
  }
  s->volume = dual_basis(dim, edges, s->gradient) / (dim == 3 ? 6 : dim == 2 ? 2 : 1);
}

/* Those of the nearest point in the simplex's plane. Unused coordinates are zero. */
static inline void locate(const Simplex *s, int dim, const double *point, double *coordinates) {
  double offset[3];
  double rest = 1;
  difference(point, s->vertex[0], offset);
  for (int k = 0; k < 3; k++) {
    rest -= coordinates[k + 1] = k < dim ? dot3(s->gradient[k], offset) : 0;
  }
  coordinates[0] = rest;
}

/* The squared distance from a point to a simplex, and the nearest point of that. If the nearest
   point of its plane lies outside, the nearest one is on a face that sees it. */
static inline double squared_distance(const Simplex *s, int dim, const double *point,
                                      double *nearest) {
  double coordinates[4];
  double offset[3];
  double least = INFINITY;
  locate(s, dim, point, coordinates);
  for (int k = 0; dim && k <= dim; k++) {
    if (coordinates[k] < 0 || s->volume == 0) {
      Simplex face = *s;
      face.vertex[k] = s->vertex[dim];
      set_up_simplex(&face, dim - 1);
      double distance = squared_distance(&face, dim - 1, point, offset);
      if (distance < least) {
        least = distance;
        memcpy(nearest, offset, sizeof(offset));
      }
    }
  }
  if (least < INFINITY) {
    return least;
  }
  difference(point, s->vertex[0], offset);
  for (int k = 1; k <= dim; k++) {
    for (int axis = 0; axis < 3; axis++) {
      offset[axis] -= coordinates[k] * (s->vertex[k][axis] - s->vertex[0][axis]);
    }
  }
  difference(point, offset, nearest);
  return dot3(offset, offset);
}

static inline const double *corners_of(const Side *side, int32_t cell) {
  return side->x + 3 * (int64_t)side->corners * cell;
}

/* Split a cell, and return the number of parts. Bit k of a box's corner is its coordinate k, and
   each part is one way to walk from the first corner to the last. */
static inline int split(const Side *side, int32_t cell, Simplex *parts) {
  static const int walks[6][2] = {{1, 3}, {2, 3}, {1, 5}, {4, 5}, {2, 6}, {4, 6}};
  int dim = side->dim;
  int is_box = side->corners > dim + 1;
  int count = !is_box ? 1 : dim == 2 ? 2 : 6;
  for (int part = 0; part < count; part++) {
    Simplex *s = parts + part;
    for (int k = 0; k <= dim; k++) {
      s->corner[k] = !is_box || k == 0 ? k : k == dim ? side->corners - 1 : walks[part][k - 1];
      s->vertex[k] = corners_of(side, cell) + 3 * s->corner[k];
    }
    set_up_simplex(s, dim);
  }
  return count;
}
