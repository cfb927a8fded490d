"""Design the cheapest tank for compressed air, from plate that comes in sixteenths of an inch.

The problem is Sandgren's. Its least cost is 6,059.714 (Yang and others, arXiv 1403.7793).
"""

import jax.numpy as jnp

import qgrad_jax as qg

INCHES_PER_GAUGE = 1 / 16
CUBIC_INCHES = 750 * 12**3


def design(tank: dict) -> qg.Constrained:
    """The cost of material, forming and welding, of a cylinder with hemispherical heads."""
    shell, head = INCHES_PER_GAUGE * tank["shell_gauge"], INCHES_PER_GAUGE * tank["head_gauge"]
    radius, length = tank["radius"], tank["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welds = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    shortfalls = {
        "shell": 0.0193 * radius - shell,
        "head": 0.00954 * radius - head,
        "volume": CUBIC_INCHES - volume,
    }
    return qg.Constrained(material + welds, ineq=shortfalls)


def main(max_evals: int = 20_000) -> qg.Result:
    result = qg.minimize(
        design,
        lower={"shell_gauge": 1, "head_gauge": 1, "radius": 10, "length": 10},
        upper={"shell_gauge": 99, "head_gauge": 99, "radius": 200, "length": 200},
        integer={"shell_gauge": True, "head_gauge": True},
        max_evals=max_evals,
    )
    for name, size in result.x.items():
        print(f"{name:12} {size:.6g}")
    print(f"cost {result.fun:,.2f}, violation {result.violation:.2g}")
    return result


if __name__ == "__main__":
    main()
