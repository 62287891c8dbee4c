"""A frustrated spin glass: exact, BP and GBP side by side."""

import math

import quimb_gbp as qg

tn = qg.models.spin_glass((12, 12), beta=1.0)

values = {
    "exact": tn.contract(all, optimize="greedy"),
    "BP": tn.contract_gbp("bp"),
    "GBP": tn.contract_gbp("sites:r1-stars"),
}
print("method      ln Z    error")
for name, value in values.items():
    error = abs(math.log(value / values["exact"]))
    print(f"{name:6}{math.log(value):10.4f}{error:9.4f}")
