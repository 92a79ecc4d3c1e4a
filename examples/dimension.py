"""Serry and Liu's last experiment: the time to the last set, against the dimension."""

import timeit

import matplotlib.pyplot as plt

import figures
import models
import underreach_plugin as ur


def best_of_three(problem, method, options):
    def last_set():
        return ur.reach(**problem, steps=100, method=method, **options)[-1]

    return min(timeit.repeat(last_set, number=1, repeat=3))


sizes = [10, 25, 50, 100, 150, 200]
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
print("n        ", *(f"{n:7}" for n in sizes))
for method, options in (("serry-liu", {"eps_h": 0.8, "eps_u": 0.8}), ("under", {})):
    seconds = [best_of_three(models.random_system(n), method, options) for n in sizes]
    print(f"{method:9}", *(f"{s:7.3f}" for s in seconds))
    ax.plot(sizes, seconds, marker="o", label=f'"{method}"')
ax.set(xlabel="states", ylabel="seconds for 100 steps")
ax.legend()
figures.save(figure, "dimension")
