from PIL import Image


def test_the_quick_paper_makes_every_table_and_figure(scbf):
    found = scbf.json("paper", "--quick")
    errors = found["example_1"]["errors"]
    assert sum(errors["10"]) > 3 * sum(errors["100"])
    methods = found["example_1"]["safety"][0]["methods"]
    assert (
        methods["no filter"]["safe"][-1]
        < methods["SCBF, known model"]["safe"][-1]
        < methods["risk filter, 1% in 1 s"]["safe"][-1]
    )
    assert found["example_2"]["safety"][0]["bound"]["value"] is None
    assert len([Image.open(path) for path in found["files"]]) == 4
