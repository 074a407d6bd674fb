#pragma once
#include "_transfer/supermesh/boxes.h"

/* Bernstein polynomials: a factor each, and powers of `length` barycentric coordinates. */
typedef struct {
  int32_t count, degree, length;
  int32_t is_bilinear; /* whether it is Q1 on a quadrilateral, in the order of the corners */
  const double *factors;
  const int32_t *powers;
} Polynomials;

/* The cells of one mesh. */
typedef struct {
  int32_t dim, corners;
  const double *x; /* three coordinates for each corner of each cell */
  const double *diameters;
  const uint8_t *bent; /* the boxes that are no parallelepipeds */
  Polynomials basis, weight_basis;
  const double *weights; /* by cell, or null */
  double *covered;       /* by cell: the volume found in the other mesh */
} Side;

/* Points as four barycentric coordinates, or as the coordinates of a box; the weights sum to 1. */
typedef struct {
  int32_t count;
  const double *points, *weights;
} Rule;

/* For each new cell, the old nodes that reach into it, and for each of those one integral for
   every basis function of the cell. */
typedef struct {
  Side *old, *new;
  const int32_t *old_nodes; /* by cell */
  int32_t old_node_count, on_surface;
  const Tree *old_tree;
  const double *new_boxes;
  Rule simplex_rule, bent_rule, box_rule;
  int32_t *candidates, *place; /* work space; place is -1 for each old node between cells */
  double *block;
  int64_t capacity, *starts;
  int32_t *columns;
  double *values;
} Intersection;

int32_t intersect(Intersection *job, int32_t first, int32_t end);
