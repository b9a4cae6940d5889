mod budgets;
mod ceilings;
mod chaos;
mod copies;
mod durability;
mod membership;
mod space;
mod world;
