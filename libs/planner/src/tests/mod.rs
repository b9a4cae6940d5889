mod budgets;
mod chaos;
mod durability;
mod membership;
mod space;
mod world;
