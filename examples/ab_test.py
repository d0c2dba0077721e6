"""An A/B test on simulated data: should a discount go to everyone, no one, or some?

The discount costs as much as one point of conversion is worth, so delta is 0.01.
"""

import numpy as np
import pandas as pd

from hetest import het_test

rng, n = np.random.default_rng(1), 300_000
users = pd.DataFrame(
    {
        "days_since_signup": rng.exponential(200, n).round(),
        "device": rng.choice(["phone", "tablet", "desktop"], n),
        "variant": rng.choice(["control", "discount"], n),
    }
)
lift = 0.03 * np.exp(-users.days_since_signup / 120)
users["converted"] = rng.random(n) < 0.08 + lift * (users.variant == "discount")

results = het_test(
    "converted ~ variant | days_since_signup + device",
    users,
    treated="discount",
    propensity=0.5,
    delta=0.01,
    rng=1,
)
print(results.summary(labels={"converted": "a purchase"}, better="higher"))
for found in results.confirmed().query("claim == 'positive'").itertuples():
    print(f"Offer the discount where {found.rule}: {found.share:.0%} of users.")
