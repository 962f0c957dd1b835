"""What a file of observations says about its numbers is honoured, or refused by name."""

import math

import pytest

from leastbias import InputError, SamplingWarning, readers


@pytest.mark.parametrize(
    "content",
    [
        "observable,value,sd\nrg,3.1,±0.02\nd1,20,± 0.5\n",
        "observable;value;±\nrg;3,1;0,02\nd1;20;+/-0,5\n",
        "observable,value\nrg,3.1 ± 0.02\nd1,20+-0.5\n",
        "rg 3.1 ± 0.02\nd1 20 +/- 0.5\n",
        "rg 3.1±0.02\nd1 20±0.5\n",
        ",rg,d1\nmean,3.1,20\nstd,0.02,0.5\n",
        "quantity rg d1\nvalue 3.1 20\nsigma 0.02 0.5\n",
        "rg,rg_err,d1,d1_sigma\n3.1,0.02,20,0.5\n",
        "rg,d1,note\nnm,deg,\n3.1 ± 0.02,20 ± 0.5,new\n",
        "rg,d1\n3.1 ± 0.02,20 ± 0.5\n",
        '{"rg": {"value": 3.1, "sd": "±0.02"}, "d1": {"mean": 20, "std": 0.5}}',
    ],
)
def test_forms_of_sigma(saved, content):
    observed = readers.read_observations(saved(content))
    assert (observed, observed.errors) == ({"rg": 3.1, "d1": 20}, {"rg": 0.02, "d1": 0.5})


@pytest.mark.parametrize(
    "content",
    [
        "observable,min,max\nrg,2.9,\nd1,,21\n",
        "observable,value,bound\nrg,2.9,lower\nd1,21,UPPER\n",
        "observable,relation,value\nrg,>=,2.9\nd1,<,21\n",
        "rg 2.9 LOWER\nd1 21 UPPER\n",
        ",rg,d1\nmin,2.9,\nmax,,21\n",
        '{"rg": {"min": 2.9}, "d1": {"value": 21, "bound": "upper"}}',
    ],
)
def test_forms_of_bounds(saved, content):
    observed = readers.read_observations(saved(content))
    assert (observed, observed.bounds) == ({}, {"rg": (2.9, math.inf), "d1": (-math.inf, 21)})


@pytest.mark.parametrize(
    "content", ["H,J2\n0.02,4.63\n", "Means\nH J2\n0.02 4.63", ",H,J2\n0,0.02,4.63\n"]
)
def test_a_column_for_each_observable(saved, content):
    assert readers.read_observations(saved(content)) == {"H": 0.02, "J2": 4.63}
    assert readers.read_multipliers(saved(content)) == {"H": 0.02, "J2": 4.63}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("observable,value,spread\nrg,3.1,±0.02\n", "'spread'.*would be ignored"),
        ("observable,value,rel\nrg,3.1,2%\n", "'rel'.*would be ignored"),
        ("observable,value,sigma (%)\nrg,3.1,2\n", "the sigma is in %"),
        ("observable,value (nm),sigma (pm)\nrg,3.1,2\n", "the sigma is in pm.*give it in nm"),
        ("observable,value,sigma\nrg,3.1 ± 0.1,0.2\n", "given twice"),
        ("observable,value,type\nrg,3.1,upper\nd1,2,uper\n", "line 3.*'uper' should be"),
        ("what,from,to\nrg,2.9,\nd1,1,2\n", "line 1.*'from' is not a number"),
        ("H,J2\n0.02,4.63\n0.03,4.5\n", "line 1"),
    ],
)
def test_what_cannot_be_honoured_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        readers.read_observations(saved(content))


def test_further_numbers_beside_a_sigma_are_named(saved):
    path = saved("observable,mean,sd,sem,min,max\nrg,3.1,0.3,0.02,2,4\n")
    with pytest.warns(SamplingWarning, match="is not used") as caught:
        observed = readers.read_observations(path)
    assert (observed, observed.errors, observed.bounds) == ({"rg": 3.1}, {"rg": 0.02}, {})
    assert [str(w.message).split("'")[1] for w in caught] == ["sd", "min", "max"]
