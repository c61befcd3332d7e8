"""Print the closed forms and the optima over the paper's rates, with no cap, as CSV."""

from aoi_gym import System, closed_form, solve

print("gamma,mu,zero_wait_1,zero_wait_2,best_beta,wait_1,optimum_1,optimum_2,optimum_3")
for gamma in 0.4, 0.7, 1:
    for mu in (tenths / 10 for tenths in range(1, 11)):
        beta = closed_form.best_beta(gamma, mu)
        optima = [solve(System(gamma, mu, packets)).average_age for packets in (1, 2, 3)]
        row = [
            gamma,
            mu,
            closed_form.zero_wait_1(gamma, mu),
            closed_form.zero_wait_2(gamma, mu),
            beta,
            closed_form.wait_1(gamma, mu, beta),
            *optima,
        ]
        print(",".join(f"{value:.9g}" for value in row))
