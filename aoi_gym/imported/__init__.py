"""Problems that exist already: arrays, and Gymnasium's envs that publish their table."""
