"""Closed forms for Brownian motion with a constant drift, killed at no barrier, one or two."""

import dataclasses

from mpmath import mp

from audit.special import both_normals_below, decayed, normal_below, normal_between

#: The variance, over the squared width of a corridor, above which sines converge faster than images.
_LONG = 0.1


@dataclasses.dataclass(frozen=True)
class Wiener:
    """From x, until T. A barrier that is missing is None. Each formula extends smoothly to an x past a barrier."""

    x: object
    drift: object
    sigma: object
    T: object
    lower: object = None
    upper: object = None

    def density(self, z):
        if self._is_long():
            waves = mp.fsum(weight * mp.sin(wave * (z - self.lower)) for wave, weight in self._sines())
            return mp.exp(self._tilt() * (z - self.x)) * waves
        return mp.fsum(weight * mp.npdf(z, mean, self._spread()) for mean, weight in self._images())

    def integral(self, power=0, start=mp.ninf, stop=mp.inf):
        """E[exp(power·X) 1{start < X < stop}] at T, over the paths that are alive."""
        if self.lower is not None:
            start = max(start, self.lower)
        if self.upper is not None:
            stop = min(stop, self.upper)
        if start >= stop:
            return mp.zero
        if self._is_long():
            return self._sine_primitive(power, stop) - self._sine_primitive(power, start)
        spread = self._spread()
        total = mp.zero
        for mean, weight in self._images():
            centre = mean + power * spread**2
            chance = normal_between((start - centre) / spread, (stop - centre) / spread)
            total += weight * mp.exp(power * (mean + centre) / 2) * chance
        return total

    def hitting_density(self, side):
        if side == "upper":
            return self._mirrored().hitting_density("lower")
        if self._is_long():
            waves = mp.fsum(wave * weight for wave, weight in self._sines())
            return self.sigma**2 / 2 * mp.exp(self._tilt() * (self.lower - self.x)) * waves
        slopes = (
            weight * (mean - self.lower) * mp.npdf(self.lower, mean, self._spread()) for mean, weight in self._images()
        )
        return mp.fsum(slopes) / (2 * self.T)

    def hit(self, side, rate=0):
        """E[exp(−rate·τ)] over the paths that die on that side by T. The rate is not negative."""
        if side == "upper":
            return self._mirrored().hit("lower", rate)
        if self.lower is None:
            return mp.zero
        gap = self.x - self.lower
        decay = mp.sqrt(self._tilt() ** 2 + 2 * rate / self.sigma**2)
        if mp.isinf(self.T):
            driftless = self._driftless_hit_ever(decay)
        elif self._is_long():
            later = mp.fsum(wave * weight / (wave**2 + decay**2) for wave, weight in self._sines())
            driftless = self._driftless_hit_ever(decay) - mp.exp(-rate * self.T) * later
        else:
            driftless = self._driftless_hit(gap, decay)
            for n in range(1, self._reflections() + 2):
                driftless += self._driftless_hit(2 * n * self._width() + gap, decay)
                driftless -= self._driftless_hit(2 * n * self._width() - gap, decay)
        return mp.exp(-self._tilt() * gap) * driftless

    def hit_either(self, rate=0):
        return self.hit("lower", rate) + self.hit("upper", rate)

    def annuity(self, rate=0):
        """The worth of 1 per unit of time while alive. With no discount it is the mean time, taken as a limit."""
        if self.lower is None and self.upper is None:
            return decayed(rate, self.T)
        rate = rate or +mp.eps
        with mp.workdps(2 * mp.dps):
            alive = mp.zero if mp.isinf(self.T) else mp.exp(-rate * self.T) * self.integral()
            return (1 - self.hit_either(rate) - alive) / rate

    def late_integral(self, begins, power, start, stop):
        """As `integral`, for a lone upper barrier that is there only from the time `begins`."""
        stop = min(stop, self.upper)
        if start >= stop:
            return mp.zero
        drift = self.drift + power * self.sigma**2
        correlation = mp.sqrt(begins / self.T)

        def chance(origin, side):
            """That a path from `origin` is below the barrier (side 1) or above it (−1) at first, and ends in range."""
            first = side * (self.upper - origin - drift * begins) / (self.sigma * mp.sqrt(begins))
            high, low = ((end - origin - drift * self.T) / self._spread() for end in (stop, start))
            return both_normals_below(first, high, side * correlation) - both_normals_below(
                first, low, side * correlation
            )

        image = mp.exp(2 * drift * (self.upper - self.x) / self.sigma**2) * chance(2 * self.upper - self.x, -1)
        return mp.exp(power * (self.x + (self.drift + drift) * self.T / 2)) * (chance(self.x, 1) - image)

    def _spread(self):
        return self.sigma * mp.sqrt(self.T)

    def _tilt(self):
        return self.drift / self.sigma**2

    def _width(self):
        return self.upper - self.lower

    def _is_corridor(self):
        return self.lower is not None and self.upper is not None

    def _is_long(self):
        return self._is_corridor() and (self._spread() / self._width()) ** 2 > _LONG

    def _mirrored(self):
        lower = None if self.upper is None else -self.upper
        upper = None if self.lower is None else -self.lower
        return Wiener(-self.x, -self.drift, self.sigma, self.T, lower, upper)

    def _reflections(self):
        """How many times the images must be repeated on each side. It is −1 if there is no corridor."""
        if not self._is_corridor():
            return -1
        return int(mp.sqrt(1.2 * mp.dps) * self._spread() / self._width()) + 1

    def _images(self):
        """The mean and the weight of each Gaussian in the density."""
        sources = [(self.x, 1)]
        sources += [(2 * barrier - self.x, -1) for barrier in (self.lower, self.upper) if barrier is not None]
        for n in range(1, self._reflections() + 1):
            shift = 2 * n * self._width()
            sources += [(self.x + shift, 1), (self.x - shift, 1)]
            sources += [(2 * self.lower - self.x - shift, -1), (2 * self.upper - self.x + shift, -1)]
        return [
            (place + self.drift * self.T, sign * mp.exp(self._tilt() * (place - self.x))) for place, sign in sources
        ]

    def _sines(self):
        """The wave number and the weight of each sine in the density, apart from the factor exp(tilt·(z − x))."""
        width = self._width()
        spread = self._spread()
        for n in range(1, int(mp.sqrt(mp.dps / 2) * width / spread) + 3):
            wave = n * mp.pi / width
            fading = mp.exp(-(wave**2 + self._tilt() ** 2) * spread**2 / 2)
            yield wave, 2 / width * mp.sin(wave * (self.x - self.lower)) * fading

    def _sine_primitive(self, power, z):
        growth = power + self._tilt()
        total = mp.zero
        for wave, weight in self._sines():
            cosine, sine = mp.cos_sin(wave * (z - self.lower))
            total += weight * (growth * sine - wave * cosine) / (growth**2 + wave**2)
        return mp.exp(power * z + self._tilt() * (z - self.x)) * total

    def _driftless_hit_ever(self, decay):
        if self.upper is None:
            return mp.exp(-decay * (self.x - self.lower))
        if decay == 0:
            return (self.upper - self.x) / self._width()
        return mp.sinh(decay * (self.upper - self.x)) / mp.sinh(decay * self._width())

    def _driftless_hit(self, gap, decay):
        spread = self._spread()
        direct = mp.exp(-decay * gap) * normal_below(decay * spread - gap / spread)
        return direct + mp.exp(decay * gap) * normal_below(-decay * spread - gap / spread)
