import pytest
from pydantic import BaseModel, ConfigDict, PositiveFloat

from lumigrad.errors import InputError, InputWarning
from lumigrad.io.tables.toml import read_model


class Run(BaseModel):
    model_config = ConfigDict(extra="forbid")
    wavelength_nm: PositiveFloat
    size: float | list[float] = 1.0


class Runs(BaseModel):
    model_config = ConfigDict(extra="forbid")
    name: str = ""
    run: list[Run] = []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('name = "Süd"\r\n[[run]]\r\nwavelength_nm = 405\r\n'.encode(encoding))
    assert read_model(tmp_path / "a.toml", Runs) == Runs(name="Süd", run=[Run(wavelength_nm=405)])


def test_a_guessed_code_page_is_said(tmp_path):
    (tmp_path / "a.toml").write_bytes('name = "Süd"'.encode("cp1252"))
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read_model(tmp_path / "a.toml", Runs).name == "Süd"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[run]]\nwavelenght_nm = 1", r"run\[0\]: unknown key 'wavelenght_nm'; did you mean 'wavelength_nm'"),
        ("nane = 1", "did you mean 'name'"),
        ("[[run]]", r"run\[0\]: the key 'wavelength_nm' is missing"),
        ("[[run]]\nwavelength_nm = -1", r"run\[0\].wavelength_nm: found -1; it should be greater than 0"),
        ("[[run]]\nwavelength_nm = 1\nsize = [1, 'a']", r"run\[0\].size\[1\]: found 'a'"),
        ("[[run]]\nwavelength_nm = 1,5", "line 2.*decimals with a point"),
        ("name = \u201cx\u201d", "line 1.*straight quotes"),
        ('name = "C:\\data\\x"', "write paths with /"),
        ("name = " + "[" * 5000, "levels of nesting"),
        ("a" + ".a" * 5000 + " = 1", "levels of nesting"),
        ("name = " + "9" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_errors_name_the_key_and_the_remedy(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"a\.toml.*{message}"):
        read_model(tmp_path / "a.toml", Runs)
