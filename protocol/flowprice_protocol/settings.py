"""The settings of a run, which the coordinator hands to every member."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from flowprice_protocol.units import Count, Duration, Number

Method = Literal["newton", "algorithm1"]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    method: Method = "newton"
    gap: Number = Field(1e-9, ge=1e-13, le=0.1, description="Relative duality gap to prove.")
    max_rounds: Count = Field(4000, gt=0, le=10**7, description="Rounds before giving up.")
    eta: Number = Field(0.25, gt=0, le=1, description="Algorithm 1's routing step size.")
    gamma: Number = Field(0.5, gt=0, le=1, description="Algorithm 1's price step size.")
    margin: Number | None = Field(
        None, gt=0, description="Algorithm 1's capacity margin in jobs per second; 1e-8 if unset."
    )
    tolerance: Number = Field(
        1e-10, ge=0, le=0.1, description="Algorithm 1's limit on relative route and price changes."
    )
    deadline: Duration = Field(15.0, gt=0, description="Seconds a member may stay silent.")
    pace: Duration = Field(
        0.0, description="Least seconds per round, for runs meant to be watched."
    )
