"""dynamax, a bootstrap filter in plain JAX, and filterpy."""

import numpy as np
import problems
from problems import MEASUREMENT_STD, PRIOR_MEAN, PRIOR_STD, PROCESS_STD


def dynamax_ekf(problem, data):
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    parameters = ParamsNLGSSM(
        initial_mean=jnp.array(PRIOR_MEAN),
        initial_covariance=PRIOR_STD**2 * jnp.eye(4),
        dynamics_function=lambda x: problems.agent_transition(x, jnp),
        dynamics_covariance=PROCESS_STD**2 * jnp.eye(4),
        emission_function=lambda x: problems.agent_observe(x, jnp),
        emission_covariance=MEASUREMENT_STD**2 * jnp.eye(3),
    )
    fields = ["filtered_means", "filtered_covariances"]
    batched = jax.jit(
        jax.vmap(lambda y: extended_kalman_filter(parameters, y, output_fields=fields))
    )
    observations = jnp.asarray(data.observations)
    return lambda: jax.block_until_ready(batched(observations)).filtered_means


def jax_bootstrap(problem, data):
    import jax
    import jax.numpy as jnp

    count = problem.particles

    def step(particles, inputs):
        y, key = inputs
        offset_key, noise_key = jax.random.split(key)
        error = (y - problems.agent_observe(particles, jnp)) / MEASUREMENT_STD
        log_weights = -0.5 * (error * error).sum(-1)
        log_mass = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - log_mass)
        points = (jnp.arange(count) + jax.random.uniform(offset_key)) / count
        chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), points), count - 1)
        moved = problems.agent_transition(particles[chosen], jnp)
        moved += PROCESS_STD * jax.random.normal(noise_key, moved.shape)
        return moved, (weights @ particles, log_mass)

    def one_run(observations, key):
        keys = jax.random.split(key, problem.steps + 1)
        particles = jnp.array(PRIOR_MEAN) + PRIOR_STD * jax.random.normal(keys[0], (count, 4))
        return jax.lax.scan(step, particles, (observations, keys[1:]))[1]

    batched, observations = jax.jit(jax.vmap(one_run)), jnp.asarray(data.observations)
    keys = jax.random.split(jax.random.key(0), problem.runs)
    return lambda: jax.block_until_ready(batched(observations, keys))[0]


def filterpy_ekf(problem, data):
    """In float64, and without a log-likelihood, which filterpy computes only on request."""
    from filterpy.kalman import ExtendedKalmanFilter

    dt, eye = problems.DT, np.eye(2)

    class Agent(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            velocity = self.x[2:]
            by_velocity = (
                -problems.DRAG * dt * (velocity @ velocity * eye + 2 * np.outer(velocity, velocity))
            )
            self.F[:2, 2:] = dt * (eye + by_velocity / 2)
            self.F[2:, 2:] = problems.FORGETTING * eye + by_velocity
            self.x = problems.agent_transition(self.x, np)

    slope = np.eye(3, 4)

    def sensor_slope(x):
        slope[2, 2:] = x[2:] / np.hypot(x[2], x[3])
        return slope

    def run():
        ekf = Agent(4, 3)
        ekf.x, ekf.P = np.array(PRIOR_MEAN), PRIOR_STD**2 * np.eye(4)
        ekf.Q, ekf.R = PROCESS_STD**2 * np.eye(4), MEASUREMENT_STD**2 * np.eye(3)
        ekf.F[:2, :2] = (1 - problems.STIFFNESS * dt**2 / 2) * eye
        ekf.F[2:, :2] = -problems.STIFFNESS * dt * eye
        means, covs = np.empty((problem.steps, 4)), np.empty((problem.steps, 4, 4))
        for index, y in enumerate(data.observations[0]):
            ekf.update(y, sensor_slope, problems.agent_observe, hx_args=(np,))
            means[index], covs[index] = ekf.x, ekf.P
            ekf.predict()
        return means[None]

    return run
