import pytest

import macrosvar as ms


@pytest.mark.parametrize(("countries", "dates", "sweeps"), [(25, 80, 4000), (26, 80, 7000), (26, 1200, 4000)])
def test_over_a_hundred_series_get_more_sweeps_unless_the_sample_is_long(countries, dates, sweeps):
    world = ms.simulate.global_var(countries, 4, dates)
    model = ms.GVAR(world.data, world.weights, 1)
    assert sweeps <= model.default_draws * model.default_thin < sweeps + model.default_draws
