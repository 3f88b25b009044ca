/* ---- The loop: estimate the state, and predict it to when the next action will act ---- */

/* One step of the mean of the state, and of its pushes. */
static void advance(float *mean, const float *u)
{
    float next[STATES];
    mean_next_state(mean, u, next);
    copy(mean, next, STATES);
#if PUSHES
    for (int k = 0; k < PUSHES; k++) {
        mean[PUSHED[k]] += SHIELD_DT * mean[STATES + k];
        mean[STATES + k] *= PUSH_KEPT[k];
    }
#endif
#if PERIODIC
    wrap(mean);
#endif
}

/* Believe the measurement, and know nothing of the pushes. */
static void begin(shield_t *self, const float *measured)
{
    memset(self->mean, 0, sizeof self->mean);
    copy(self->mean, measured, STATES);
#if PERIODIC
    wrap(self->mean);
#endif
#if ESTIMATES
    memset(self->covariance, 0, sizeof self->covariance);
    for (int i = 0; i < ESTIMATED; i++) self->covariance[i][i] = FIRST_VARIANCE[i];
#endif
}

/* P <- (A P)', where A is the Jacobian of a step. Twice makes A P A'. */
static void carry(const float *slopes, float covariance[ESTIMATED][ESTIMATED])
{
    for (int j = 0; j < ESTIMATED; j++) {
        float column[ESTIMATED];
        for (int i = 0; i < ESTIMATED; i++) column[i] = covariance[i][j];
        for (int i = 0; i < STATES; i++) {
            float rate = 0.0f;
            for (int k = 0; k < STATES; k++) rate += slopes[i * STATES + k] * column[k];
            covariance[i][j] += SHIELD_DT * rate;
        }
#if PUSHES
        for (int k = 0; k < PUSHES; k++) {
            covariance[PUSHED[k]][j] += SHIELD_DT * column[STATES + k];
            covariance[STATES + k][j] *= PUSH_KEPT[k];
        }
#endif
    }
    for (int i = 0; i < ESTIMATED; i++) {
        for (int j = 0; j < i; j++) {
            const float below = covariance[i][j];
            covariance[i][j] = covariance[j][i];
            covariance[j][i] = below;
        }
    }
}

/* The extended Kalman filter's step of the covariance. */
static void spread(shield_t *self, const float *u)
{
    float matrix[STATES * STATES];
    drift_slopes(self->mean, u, matrix);
    for (int k = 0; k < STATES * STATES; k++) {
        if (!isfinite(matrix[k])) matrix[k] = 0.0f; /* the model may be undefined here */
    }
    carry(matrix, self->covariance);
    carry(matrix, self->covariance);
    noise_covariance(self->mean, matrix);
    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < STATES; j++) self->covariance[i][j] += matrix[i * STATES + j];
    }
    for (int i = 0; i < ESTIMATED; i++) self->covariance[i][i] += ADDED_VARIANCE[i];
}

/* Sensors err independently, so they are taken in one at a time, and nothing is inverted. */
static void correct(shield_t *self, const float *measured)
{
    for (int i = 0; i < STATES; i++) {
        const float sensor = FIRST_VARIANCE[i], variance = greater(self->covariance[i][i], ADDED_VARIANCE[i]);
        float miss = measured[i] - self->mean[i], column[ESTIMATED];
#if PERIODIC
        if (WRAPS[i]) miss -= (BOX[1][i] - BOX[0][i]) * floorf(miss / (BOX[1][i] - BOX[0][i]) + 0.5f);
#endif
        for (int a = 0; a < ESTIMATED; a++) column[a] = (self->covariance[a][i] + self->covariance[i][a]) / 2.0f;
        column[i] = variance;
        for (int a = 0; a < ESTIMATED; a++) {
            const float gain = column[a] / (variance + sensor);
            self->mean[a] += gain * miss;
            for (int b = 0; b < ESTIMATED; b++) self->covariance[a][b] -= gain * column[b];
        }

        /* For the state that was measured, this form loses no digits to a precise sensor. */
        for (int a = 0; a < ESTIMATED; a++) {
            self->covariance[a][i] = self->covariance[i][a] = column[a] * (sensor / (variance + sensor));
        }
    }
}

/* Without a sound measurement, the model alone carries the estimate on. Returns whether there is a prediction. */
static int follow(shield_t *self, const float *measured, int sound, float *ahead)
{
    float line[ESTIMATED];
#if DELAY
    float acted[INPUTS];
    copy(acted, self->queue[0], INPUTS);
    for (int k = 0; k < DELAY && self->stepped; k++) {
        copy(self->queue[k], k + 1 < DELAY ? self->queue[k + 1] : self->action, INPUTS);
    }
    self->stepped = 1;
#else
    const float *acted = self->action;
#endif
#if ESTIMATES
    if (self->estimating) {
        spread(self, acted);
        advance(self->mean, acted);
        if (sound) correct(self, measured);
        self->estimating = all_finite(self->mean, ESTIMATED);
    }
    if (sound && !self->estimating) begin(self, measured);
#else
    if (sound) {
        begin(self, measured);
    } else if (self->estimating) {
        advance(self->mean, acted);
    }
#endif
    self->estimating |= sound;
    if (!self->estimating) return 0;

    copy(line, self->mean, ESTIMATED);
#if DELAY
    for (int k = 0; k < DELAY; k++) advance(line, self->queue[k]);
#endif
#if PUSHES
    for (int k = 0; k < PUSHES; k++) line[PUSHED[k]] += SHIELD_DT * line[STATES + k];
#endif
    copy(ahead, all_finite(line, ESTIMATED) ? line : measured, STATES); /* the model may be undefined on the way */
    return all_finite(ahead, STATES);
}
