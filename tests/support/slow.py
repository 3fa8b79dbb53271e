"""What `make test` leaves to `make test-slow`, so that it stays under ten minutes."""

import random
from collections import defaultdict

SLOW_BENCHMARKS = [
    "accuracy",
    "batch",
    "calibration",
    "compiled",
    "continuation",
    "filter_kernels",
    "filter_random",
    "fit",
    "fitting",
    "gpu_kernels",
    "kernels",
    "launcher",
    "peers",
    "short",
    "speed",
    "stiff",
    "stiff_kernels",
    "stiff_random",
]
SLOW = {
    "test_a_pages_code_runs_and_its_links_lead_somewhere[compiling.md]",
    "test_the_launchers_example_reports_eulers_error_on_a_rotation",
    "test_errors_and_intervals_cover_the_truth_in_500_data_sets",
    "test_boehms_stiff_model_reaches_its_published_optimum",
    "test_a_guess_that_is_4x_off_leads_to_the_truth[FitzHugh-Nagumo]",
    "test_a_guess_that_is_4x_off_leads_to_the_truth[Hodgkin-Huxley]",
    "test_a_guess_that_is_4x_off_leads_to_the_truth[Lotka-Volterra]",
    "test_an_example_draws_its_pictures[lynx-1-Held-out years]",
    "test_an_example_draws_its_pictures[phenobarbital-1-from 155 measurements]",
    "test_an_example_draws_its_pictures[theophylline-1-own absorption and volume]",
    "test_nvrtc_compiles_a_kernel_for_two_architectures",
    "test_a_kernels_text_gives_the_eager_results_on_the_host[stiff]",
    "test_a_kernels_text_gives_the_eager_results_on_the_host[filtered]",
    "test_six_elements_whose_products_are_loops",
    "test_a_structure_in_float32_with_no_batch_axis_or_with_two[batch1]",
    "test_switches_and_kinks_that_once_fooled_newtons_method",
    "test_the_tuner_keeps_the_solvers_error_a_share_of_the_fits",
    "test_two_fsdp_processes_get_the_gradients_of_one",
    "test_random_mixtures_of_habits",
    "test_a_rest_whose_rate_grows_with_time[fullgraph]",
    "test_in_a_graph[masses-fullgraph]",
    "test_the_default_backend_generates_code_once",
    "test_it_serves_other_batches_and_times_with_the_eager_gradient[fullgraph]",
    "test_it_serves_other_batches_and_times_with_the_eager_gradient[strict export]",
    "test_gradcheck_in_the_state_the_times_args_and_a_closure[radau5]",
    "test_a_func_that_autograd_cannot_differentiate_gets_differences[enable_grad-free]",
    "test_diffusion_solves_and_differentiates_in_memory_linear_in_the_state",
    "test_radau5_is_level_with_scipy_and_knows_its_error[van der Pol]",
    "test_a_coupled_rectifier_that_float32_cannot_resolve_is_right_or_refused",
    "test_dense_output_events_checkpoints_and_the_adjoint[gl4]",
    "test_checkpointed_memory_grows_as_the_root_of_the_steps[stddev]",
    "test_a_failure_of_the_backward_solve_says_that_it_is_one[adaptive_heun]",
    "test_ten_thousand_tiny_steps_stay_stable_in_float32[continue]",
    "test_it_installs_and_runs_outside_the_checkout_without_its_extras[git]",
    "test_the_variance_penalty_cuts_calls_by_two_fifths_and_keeps_the_accuracy",
    "test_one_more_argument_recovers_a_far_start_the_noise_and_the_hidden_speed",
    "test_rounding_is_covered_in_float32",
    "test_it_serves_other_batches_and_times_with_the_eager_gradient[export]",
    "test_a_func_that_autograd_cannot_differentiate_gets_differences[inference_mode-free]",
    "test_checkpointed_memory_grows_as_the_root_of_the_steps[local_stddev]",
    "test_an_example_draws_its_pictures[paper_figures-3-SE kernel]",
    "test_an_example_draws_its_pictures[batch_experiment-1-64 oscillators]",
    "test_many_different_funcs_are_all_compiled",
    "test_the_memory_benchmark_measures_a_fresh_process",
    "test_thirty_coupled_elements_in_float32",
    "test_two_processes_get_the_gradients_of_one_in_every_gradient_mode",
    "test_two_ddp_processes_build_their_kernels_at_once_and_train_as_one",
    "test_in_a_graph[saturating-fullgraph]",
    "test_a_rest_whose_rate_grows_with_time[export]",
    "test_it_runs_in_onnx",
    "test_children_get_the_flags_and_are_in_the_report_after_an_exception",
    "test_the_children_of_a_fork_server_get_the_flags_of_the_present_block",
    "test_unknowns_that_act_only_together_are_named_and_spoil_no_others[mul-0.2]",
    "test_a_request_that_cannot_be_met_is_refused_within_a_few_rounds"
    "[lorenz-y02-kwargs2-sensitivity-chaotic]",
    *(
        f"test_a_benchmark_passes_its_accuracy_checks_and_prints_a_table[{name}]"
        for name in SLOW_BENCHMARKS
    ),
}
SLOW_ON_A_DEVICE = {"test_an_example_draws_its_pictures"}

# Tests with many expensive cases, of which a seeded third runs.
SAMPLED = {
    "test_results_and_gradients_are_the_eager_ones",
    "test_observe_and_a_function_for_the_noise",
    "test_jumps_and_a_signal",
    "test_fixed_steps_with_jumps_and_a_signal_have_the_eager_gradient",
    "test_radau5_takes_the_eager_steps_and_has_the_eager_gradient",
    "test_error_bars_are_the_eager_ones_and_match_the_error",
    "test_jumps_are_the_eager_ones",
    "test_the_bands_are_the_same_in_any_units",
    "test_everything_is_differentiable_in_y0_t_and_parameters",
    "test_forward_on_fake_cuda_tensors",
    "test_forward_and_backward_stay_on_the_device_and_out_of_float64",
    "test_a_fixed_grid_makes_a_constant_number_of_copies",
    "test_a_loss_and_its_gradient_through_two_solves",
    "test_a_second_handler_finds_the_event_at_once_after_a_solve_up_to_it",
    "test_a_restart_goes_on_to_the_next_crossing",
    "test_first_derivatives_in_every_mode",
    "test_second_derivatives_in_every_mode",
    "test_every_jacobian_gives_the_solution_and_its_gradient",
    "test_repeated_solves_leak_nothing_even_without_the_collector",
    "test_each_member_equals_its_solo_solve",
    "test_the_answer_meets_the_tolerance_that_a_plain_solve_misses",
    "test_checkpointing_gives_the_same_gradient_even_with_dropout",
    "test_a_random_model_matches_its_reference",
    "test_a_pulse_that_the_programs_grid_resolves_is_not_lost",
    "test_bars_that_a_kernel_computes_are_the_eager_ones",
    "test_signals_are_the_eager_ones",
    "test_process_noise_gives_the_likelihood_and_bands_of_the_dense_gaussian",
    "test_a_prior_that_the_dtype_cannot_hold_is_named",
    "test_the_gradient_is_the_linearised_flows",
    "test_a_wide_prior_gives_bayesian_regression",
    "test_a_held_input_and_its_gradients",
    "test_large_states_have_the_same_first_and_second_derivatives",
    "test_near_a_steady_state_the_band_is_the_stationary_one",
    "test_the_other_members_finish_and_keep_their_gradient",
    "test_shared_steps_find_the_members_of_other_states",
    "test_every_gradient_is_that_of_a_loop_of_restarts",
    "test_a_hill_term_whose_argument_decays_to_the_edge_of_its_domain",
    "test_a_peak_detector_converges_within_a_few_ulps_of_its_kink",
    "test_a_root_that_rounds_onto_the_kink_is_right_or_refused",
    "test_the_covariance_goes_through_a_jumps_jacobian",
    "test_each_member_has_its_own_jumps_and_padding_spoils_no_gradient",
    "test_every_solve_is_accurate_and_near_the_cheapest_and_it_says_so_once",
    "test_an_attempt_blocks_once_or_twice_per_sample",
    "test_the_corrected_value_is_ten_times_as_accurate",
    "test_the_filter_equals_gaussian_regression_with_gaps_and_ties",
    "test_float32_networks_train_as_eagerly",
    "test_values_bars_counts_and_gradients_are_the_eager_ones",
    "test_first_and_second_derivatives_in_everything",
    "test_compiled_code_still_stops_at_the_knots",
}


def left_out(items, on_a_device):
    slow = SLOW | SLOW_ON_A_DEVICE if on_a_device else SLOW
    cases = defaultdict(list)
    for item in items:
        if slow & {item.name, item.originalname}:
            yield item
        elif item.originalname in SAMPLED:
            cases[item.originalname].append(item)
    for name, group in cases.items():
        yield from random.Random(name).sample(group, 2 * len(group) // 3)
