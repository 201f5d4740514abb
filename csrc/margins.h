/* The margins that keep answers exact although bounds are worked out in float32.
 *
 * Below, u = 2^-24 = 6e-8 is float32's relative rounding error, and n is the number of samples in
 * all of the query's channels. A warping path has at most 2n terms, so an error e in each value
 * moves a distance by e sqrt(2n). */
#ifndef DUMPY_MARGINS_H
#define DUMPY_MARGINS_H

/* ---- Limits (search/limits.c, driver/prepare.c) ---- */

/* A sum of 2n squares is off by at most 2nu of itself, and its root by half that: 6e-8 a sample. */
#define SUM_ERROR_A_SAMPLE 2e-7

/* The share of a distance that covers every error which does not grow with n. The largest is in a
 * sketch: its 96 squares add 50u to the distance, and rounding the basis stretches it by at most
 * u sqrt(96). That is 4e-6 in all. */
#define RELATIVE_ERROR 1e-4

/* A compared value is (sample - center) * scale + remainder. With the scale's own rounding and the
 * query's that makes six roundings, or 3.6e-7 of its size. Its size is at most the query's
 * amplitude, which this covers, plus its distance from the query, which RELATIVE_ERROR does.
 *
 * A centred row has a scale of 1, and its remainder is the quotient of two stored floats. `center`
 * is the float nearest the mean, so no sample is nearer: the remainder is at most the value in size
 * and the difference at most twice. That makes 3u + 2u, and 7u with the sum and the query. */
#define VALUE_ERROR 1e-6

/* A raw query's centre is held as two floats, and so is off by u^2 = 4e-15 of itself. An index also
 * takes segment means of raw values in float64, which are off by 1.1e-16 of the centre for each
 * sample in a sum. So this margin is added once more for every 512 steps. */
#define CENTER_ERROR 1e-13

/* Float32 ends at 3.4e38, so a larger distance has no square and rules nothing out. Below 1e-38 an
 * error is absolute instead, 1e-45 a term; 2^25 of those are nothing beside the least square. */
#define LARGEST_DISTANCE 1e18
#define LEAST_DISTANCE 1e-15f
#define LEAST_SQUARE 1e-30

/* ---- Windows in a tile (scan/tiles.c), and under DTW in a strip ---- */

/* A sample and a window's mean are each off by at most u of the amplitude. A window is filtered
 * only if its deviation is at least 1 / WORST_CONDITION of that, which makes 1.2e-4 once it is
 * normalised, and three times that more for the deviation of the rounded samples and for the means
 * of boxes. The rest of SAMPLE_ERROR is for the float64 running sums. Over c values they are c / 2
 * additions deep at most, so a deviation is off by c * 1.1e-16 * WORST_CONDITION^2 of itself. That
 * fits up to c = 1 million even if all roundings agree, and beyond it their sum grows as sqrt(c).
 */
#define WORST_CONDITION 1e3
#define SAMPLE_ERROR 8e-4

/* A centred window is not divided by its deviation, so its error is a share of the tile's
 * amplitude: u for a sample, u for the mean of such samples and u for rounding that mean. The rest
 * is for the running sum, which is off by c * 1.1e-16, or u at c = 2^29. A strip has the same three
 * among its STRIP_ROUNDINGS. */
#define CENTERED_SAMPLE_ERROR 3e-7

/* ---- Strips (scan/strips.h) ---- */

/* In units of u times the strip's amplitude, beside one for each halving and those of a dot's sum:
 * centring a sample, storing a shape, and storing a dot or a mean. The rest is for a deviation: its
 * square comes from float64 sums, and is off by some 1e-14 of the amplitude's. */
#define STRIP_ROUNDINGS 8

/* The share of their mean square by which the float32 variance of 64 values can be off: 64u for the
 * squares, and twice that for the square of their mean. */
#define SQUARES_ERROR 1.3e-5f

/* Covers the few float32 operations from a dot to a cosine, and from that to a sine. Where windows
 * are not normalised, a squared distance is the sum of two variances less twice a covariance, which
 * is no larger than that sum; so the same share of the sum covers those operations. */
#define COSINE_ERROR 2e-6f

/* An amplitude counts as at least this, and must be below its inverse, so that squares of errors
 * stay in float32's range. */
#define LEAST_AMPLITUDE 1e-10f

/* ---- All pairs (pairs/sides.c). Here the work is in float64, and u = 2^-53. ---- */

/* Let A be how far a stretch's samples have strayed from its first, m the length, and R and S the
 * steps in the longer and the shorter stretch. A running mean is off by (m + 2R)uA, and a variance
 * by three times that times A. Each dg holds two means, and each of a diagonal's S steps adds two
 * of them times a df of at most A'. With the first dot product and the sums' own rounding, a
 * covariance is off by less than 12(m + R)(m + S)uAA', which is 6(m + R)(m + S)u(A^2 + A'^2). The
 * variances add 3(m + R)mu(A^2 + A'^2). The rest is for the exact kernel's own centring. */
#define PAIR_ROUNDINGS 16

/* The share of a squared distance that covers the exact kernel's sum, of up to 2^29 terms in each
 * of its lanes. In a raw join it also covers the means: if each is off by e, their squared
 * difference is off by at most half this share of itself, and 10e^2 over this share. */
#define PAIR_RELATIVE_ERROR 2e-7

/* Below this variance, products may underflow, and the exact kernel decides. */
#define LEAST_VARIANCE 1e-200

/* ---- Sketches (index/summaries.c). These decide stored bytes. ---- */

/* A share of the series' norm. Each of up to 512 steps rounds the partial sums, which together are
 * the projection of a part of the series, and so no longer than it: 512u = 3.1e-5. */
#define PROJECTION_ERROR 4e-5

/* A share of the squared norm, for the energy that the projection holds. Its error is twice the
 * projection's, so this is a strict bound up to 330 steps. At 512 it fails only if two thirds of
 * the worst case is reached, which is 15 times the sqrt(512) u of roundings that do not agree. */
#define ENERGY_ERROR 4e-5

/* In steps of the first stage, which has the largest. A code of up to 255 takes three roundings,
 * and there are up to 96: 255 * 3u * sqrt(96) = 4.5e-4. */
#define CODE_ERROR 1e-3

/* An entry's error is the root of a float32 sum that is 23 additions deep: 13u = 8e-7. */
#define ERROR_OF_AN_ERROR 1e-6

#endif
