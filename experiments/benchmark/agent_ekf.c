/* The agent's EKF as one would write it by hand: covariance form, closed-form Jacobians, and one
 * reading at a time, which the independent noise allows. The constants are those of problems.py. */

#include <math.h>
#include <string.h>

static const float DT = 0.1f, STIFFNESS = 3.0f, DRAG = 0.05f, FORGETTING = 0.99f;
static const float PRIOR = 0.1f * 0.1f, PROCESS = 0.01f * 0.01f, NOISE = 0.05f * 0.05f;

static float update(float x[4], float P[4][4], const float y[3]) {
    float speed = sqrtf(x[2] * x[2] + x[3] * x[3]), determinant = 1, distance = 0;
    float H[3][4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, x[2] / speed, x[3] / speed}};
    for (int m = 0; m < 3; m++) {
        /* The speed is homogeneous, so its tangent passes through the origin. */
        float cross[4] = {0}, variance = NOISE, innovation = y[m];
        for (int i = 0; i < 4; i++)
            for (int j = 0; j < 4; j++) cross[j] += H[m][i] * P[i][j];
        for (int i = 0; i < 4; i++) variance += H[m][i] * cross[i], innovation -= H[m][i] * x[i];
        float inverse = 1 / variance;
        for (int i = 0; i < 4; i++) {
            x[i] += cross[i] * inverse * innovation;
            for (int j = 0; j < 4; j++) P[i][j] -= cross[i] * cross[j] * inverse;
        }
        determinant *= 6.2831853f * variance, distance += innovation * innovation * inverse;
    }
    return -0.5f * (logf(determinant) + distance);
}

static void predict(float x[4], float P[4][4]) {
    float *v = x + 2, square = v[0] * v[0] + v[1] * v[1], F[4][4], FP[4][4] = {{0}};
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 2; j++) {
            float same = i == j, by_velocity = -DRAG * DT * (square * same + 2 * v[i] * v[j]);
            F[i][j] = same * (1 - STIFFNESS * DT * DT / 2);
            F[i][j + 2] = DT * (same + by_velocity / 2);
            F[i + 2][j] = -same * STIFFNESS * DT;
            F[i + 2][j + 2] = same * FORGETTING + by_velocity;
        }
    for (int i = 0; i < 2; i++) {
        float change = DT * (-STIFFNESS * x[i] - DRAG * square * v[i]);
        x[i] += DT * (v[i] + change / 2);
        v[i] = FORGETTING * v[i] + change;
    }
    for (int i = 0; i < 4; i++)
        for (int k = 0; k < 4; k++)
            for (int j = 0; j < 4; j++) FP[i][j] += F[i][k] * P[k][j];
    for (int i = 0; i < 4; i++)
        for (int j = 0; j <= i; j++) {
            float sum = i == j ? PROCESS : 0;
            for (int k = 0; k < 4; k++) sum += FP[i][k] * F[j][k];
            P[i][j] = P[j][i] = sum;
        }
}

void ekf(int runs, int steps, const float *y, float *means, float *covs, float *log_likelihoods) {
    for (int run = 0; run < runs; run++) {
        float x[4] = {5, 8, 4, 4}, P[4][4] = {{PRIOR}, {0, PRIOR}, {0, 0, PRIOR}, {0, 0, 0, PRIOR}};
        double total = 0;
        for (int step = 0; step < steps; step++, y += 3, means += 4, covs += 16) {
            total += update(x, P, y);
            memcpy(means, x, sizeof x);
            memcpy(covs, P, sizeof P);
            predict(x, P);
        }
        log_likelihoods[run] = (float)total;
    }
}
