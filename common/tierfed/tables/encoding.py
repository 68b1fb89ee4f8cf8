"""How a table becomes numbers. All clients share one encoding, and the model stores it."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

INTERCEPT = "(intercept)"


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class NumericColumn(_Stored):
    """One coefficient, for the value (x - shift) / scale. A missing x takes the mean."""

    name: str
    mean: float
    deviation: float = Field(ge=0, description="The population deviation of the cells present.")
    shift: float
    scale: float = Field(gt=0)
    boolean: bool = Field(default=False, description="Whether true and false read as 1 and 0.")


class CategoricalColumn(_Stored):
    """One coefficient for each level but the reference."""

    name: str
    levels: list[str] = Field(description="In sort order; missing cells are '(missing)'.")
    reference: str | None = None

    @property
    def coded_levels(self) -> list[str]:
        """The levels that have a coefficient."""
        return [level for level in self.levels if level != self.reference]

    @model_validator(mode="after")
    def _reference_is_a_level(self) -> Self:
        if self.reference is not None and self.reference not in self.levels:
            raise ValueError("the reference is not one of the levels")
        return self


class Encoding(_Stored):
    """The design's columns are the intercept, the numbers, then each category's levels."""

    label: str
    classes: list[str] = Field(
        default=[], description="[negative, positive] for a binary outcome; empty for a number."
    )
    label_mean: float = Field(default=0, description="Of the number, or of the class's index.")
    label_deviation: float = Field(default=1, ge=0)
    intercept: bool = True
    numbers: list[NumericColumn] = []
    categories: list[CategoricalColumn] = []

    @property
    def features(self) -> list[str]:
        """The columns that a table needs for prediction."""
        return [c.name for c in self.numbers] + [c.name for c in self.categories]

    @property
    def dense_width(self) -> int:
        return self.intercept + len(self.numbers)

    @property
    def width(self) -> int:
        return self.dense_width + sum(len(column.coded_levels) for column in self.categories)

    @property
    def names(self) -> list[str]:
        """The coefficients' names in design order. One that would repeat gets ' #2'."""
        wanted = [INTERCEPT] * self.intercept + [column.name for column in self.numbers]
        for column in self.categories:
            wanted += [f"{column.name}={level}" for level in column.coded_levels]
        # Readers of a model take this name for the intercept, even in a model without one.
        taken = set() if self.intercept else {INTERCEPT}
        names = []
        for name in wanted:
            unique, copy = name, 1
            while unique in taken:
                copy += 1
                unique = f"{name} #{copy}"
            taken.add(unique)
            names.append(unique)
        return names
