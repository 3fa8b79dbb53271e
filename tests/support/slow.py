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
    "test_stiff_links_do_not_hide_the_release_of_a_rectifier[88]",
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
